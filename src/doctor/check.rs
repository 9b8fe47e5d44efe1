//! One finding of the doctor, with its grade and its cure.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Grade {
    Ok,
    /// Tests work, more slowly or less exactly than they could.
    Warn,
    /// The XDP data path will not start.
    Fail,
}

#[derive(Clone, Debug, Serialize)]
pub struct Check {
    pub name: &'static str,
    pub grade: Grade,
    pub finding: String,
    /// What mends it: a command, where there is one.
    pub fix: Option<String>,
}

impl Check {
    pub fn ok(name: &'static str, finding: impl Into<String>) -> Self {
        Self { name, grade: Grade::Ok, finding: finding.into(), fix: None }
    }

    pub fn warn(name: &'static str, finding: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { grade: Grade::Warn, fix: Some(fix.into()), ..Self::ok(name, finding) }
    }

    pub fn fail(name: &'static str, finding: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { grade: Grade::Fail, ..Self::warn(name, finding, fix) }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Group {
    pub subject: String,
    pub checks: Vec<Check>,
}
