//! OB-UDPST's lines of `id,key`, also as spreadsheets save them.
//!
//! A line that OB-UDPST can read means the same here, whatever quotes or semicolons its key holds.

use zeroize::Zeroizing;

use super::text::{FileError, SECRET_LENGTH_ADVICE, Text, UNREADABLE, UNREADABLE_ADVICE};
use crate::control::keys::Key;
use crate::wire::key::Secret;

const FORM_ADVICE: &str = "must be an id and a key with a comma between them; a key holds no space or comma";

type Fields = Zeroizing<Vec<String>>;

fn is_separator(c: char) -> bool {
    c == ',' || c.is_whitespace()
}

fn plain_fields(line: &str) -> Fields {
    let entry = line.split('#').next().unwrap_or_default();
    Zeroizing::new(entry.split(is_separator).filter(|field| !field.is_empty()).map(str::to_owned).collect())
}

/// The delimiter of a row that begins as only a spreadsheet's does.
fn spreadsheet_delimiter(line: &str) -> Option<u8> {
    let line = line.trim_start();
    let first = line.bytes().find(|byte| b",;\t#".contains(byte));
    let after_id = line.trim_start_matches(|c: char| c.is_ascii_digit());
    let has_plain_key = after_id.len() < line.len()
        && after_id.starts_with(is_separator)
        && !after_id.trim_start().starts_with("; ");
    match first {
        Some(b';') if !has_plain_key => first,
        Some(b',' | b'\t') if line.starts_with('"') => first,
        _ => line.starts_with('"').then_some(b','),
    }
}

fn spreadsheet_fields(line: &str, delimiter: u8) -> Result<Fields, String> {
    let mut reader =
        csv::ReaderBuilder::new().has_headers(false).delimiter(delimiter).from_reader(line.trim().as_bytes());
    let row = reader.records().next().and_then(Result::ok).unwrap_or_default();
    let mut fields = Fields::default();
    for cell in row.iter().map(str::trim) {
        let (before, comment) = cell.split_once('#').map_or((cell, false), |(before, _)| (before, true));
        if comment && before.ends_with(|c: char| !c.is_whitespace()) {
            return Err("has a # in its key, where OB-UDPST would end the key; use a [[key]] table".into());
        }
        fields.extend(Some(before.trim().to_owned()).filter(|field| !field.is_empty()));
        if comment {
            break;
        }
    }
    Ok(fields)
}

/// Column names, or Excel's note of its delimiter.
fn is_heading(fields: &[String]) -> bool {
    let name = fields.concat().to_lowercase().replace(['_', '-', ' '], "");
    let rest = name.strip_prefix("keyid").or(name.strip_prefix("id"));
    name.starts_with("sep=") || matches!(rest, Some("key" | "secret"))
}

fn key(fields: &[String]) -> Result<Key, String> {
    let [id, secret] = fields else { return Err(FORM_ADVICE.into()) };
    // A spreadsheet may write 7 as 7.0 or 7.00E+00.
    let id = id.parse().ok().filter(|id: &f64| id.fract() == 0.0 && (0.0..=255.0).contains(id));
    let id = id.ok_or("must begin with a key id from 0 to 255, or with # for a comment")?;
    if secret.contains(is_separator) {
        return Err(FORM_ADVICE.into());
    } else if secret.contains(UNREADABLE) {
        return Err(format!("the key {UNREADABLE_ADVICE}"));
    }
    let secret = Secret::new(secret.as_bytes()).ok_or_else(|| format!("the key {SECRET_LENGTH_ADVICE}"))?;
    Ok(Key::new(id as u8, secret))
}

/// Each key with the number of its line.
pub fn read(text: &Text) -> Result<Vec<(usize, Key)>, FileError> {
    let mut keys = Vec::new();
    for (line, number) in text.content.lines().zip(1..) {
        let fault = |message| FileError { path: text.path.clone(), line: Some(number), message };
        let fields = match spreadsheet_delimiter(line) {
            Some(delimiter) => spreadsheet_fields(line, delimiter).map_err(fault)?,
            None => plain_fields(line),
        };
        if !fields.is_empty() && !is_heading(&fields) {
            keys.push((number, key(&fields).map_err(fault)?));
        }
    }
    Ok(keys)
}

/// What a spreadsheet may have spoilt, but which OB-UDPST and earlier releases read without a word.
fn doubt(line: &str) -> Option<&'static str> {
    const CELL_ERRORS: [&str; 6] = ["#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!"];
    let has_quoted_key =
        matches!(&plain_fields(line)[..], [id, key] if id.parse::<u8>().is_ok() && key.starts_with('"'));
    if has_quoted_key && spreadsheet_delimiter(line).is_none() {
        Some("the quotes count as part of the key, as for OB-UDPST; remove them if a spreadsheet added them")
    } else if CELL_ERRORS.iter().any(|error| line.trim_start_matches([' ', '"']).starts_with(error)) {
        Some("a spreadsheet's error stands in place of the id, so the line counts as a comment")
    } else {
        None
    }
}

pub fn warnings(text: &Text) -> impl Iterator<Item = String> {
    text.content.lines().zip(1..).filter_map(|(line, number)| {
        Some(
            FileError { path: text.path.clone(), line: Some(number), message: doubt(line)?.into() }
                .to_string(),
        )
    })
}
