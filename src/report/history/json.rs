//! A study as JSON. Groups are written as they are made, so that a million of them need no memory.

use std::io::{self, Write};

use serde::ser::{SerializeMap, SerializeSeq};
use serde::{Serialize, Serializer};

use crate::history::grouping::{Dimension, Group, Grouping};
use crate::history::sample::Metric;
use crate::history::worsening::Period;
use crate::history::{Census, Study};

#[derive(Serialize)]
struct Document<'a> {
    #[serde(flatten)]
    census: &'a Census,
    first: Option<String>,
    last: Option<String>,
    groups: Groups<'a>,
    compared_at: Option<String>,
    worse: Vec<Worse>,
}

#[derive(Serialize)]
struct Worse {
    prefix: String,
    direction: String,
    metric: &'static str,
    before: Period,
    after: Period,
}

struct Groups<'a> {
    study: &'a Study,
    dimensions: &'a [Dimension],
}

impl Serialize for Groups<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut list = serializer.serialize_seq(None)?;
        for &by in self.dimensions {
            for group in Grouping::new(&self.study.samples, by).groups() {
                list.serialize_element(&Row { by, group })?;
            }
        }
        list.end()
    }
}

struct Row<'a> {
    by: Dimension,
    group: Group<'a>,
}

impl Serialize for Row<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut row = serializer.serialize_map(None)?;
        row.serialize_entry("by", <&str>::from(self.by))?;
        row.serialize_entry("group", &self.group.name.to_string())?;
        row.serialize_entry("direction", &self.group.direction.to_string())?;
        row.serialize_entry("tests", &self.group.samples.len())?;
        for metric in Metric::ALL {
            row.serialize_entry(<&str>::from(metric), &self.group.quantiles(metric))?;
        }
        row.end()
    }
}

pub fn write(study: &Study, dimensions: &[Dimension], mut sink: impl Write) -> io::Result<()> {
    let (first, last) = study.span().map(|(first, last)| (first.to_string(), last.to_string())).unzip();
    let worse = study.worsenings().into_iter().map(|each| Worse {
        prefix: each.prefix,
        direction: each.direction.to_string(),
        metric: each.metric.into(),
        before: each.before,
        after: each.after,
    });
    let document = Document {
        census: &study.census,
        first,
        last,
        groups: Groups { study, dimensions },
        compared_at: study.split().map(|split| split.to_string()),
        worse: worse.collect(),
    };
    serde_json::to_writer_pretty(&mut sink, &document)?;
    writeln!(sink)?;
    sink.flush()
}
