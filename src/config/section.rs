//! Takes typed values from a TOML table, and says where and why one is wrong.

use std::fmt::Display;
use std::ops::RangeInclusive;

use strum::VariantArray;
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use zeroize::Zeroizing;

use super::text::{FileError, SECRET_LENGTH_ADVICE, Text, UNREADABLE, UNREADABLE_ADVICE};
use crate::units::{Rate, WallTime};
use crate::wire::key::Secret;

/// Turns a value into a `T`, or says what it must be.
pub trait Reader<T>: Fn(&DeValue<'_>) -> Result<T, String> {}

impl<T, F: Fn(&DeValue<'_>) -> Result<T, String>> Reader<T> for F {}

pub struct Section<'a> {
    text: &'a Text,
    /// Empty at the top, and else the table's name and a dot.
    prefix: String,
    offset: usize,
    /// What has not been asked for yet.
    table: DeTable<'a>,
    asked: Vec<&'static str>,
}

fn nearest<'a>(name: &str, candidates: impl Iterator<Item = &'a str>) -> &'a str {
    let name = name.to_lowercase();
    let likeness = |candidate: &str| strsim::jaro_winkler(&name, candidate);
    candidates.max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default()
}

impl<'a> Section<'a> {
    pub fn parse(text: &'a Text) -> Result<Self, FileError> {
        let table = DeTable::parse(&text.content).map_err(|error| {
            let offset = error.span().map(|span| span.start);
            let mut fault = text.error(offset, format!("is not valid TOML: {}", error.message()));
            let line = fault.line.and_then(|line| text.content.lines().nth(line - 1));
            // They come with text that is pasted from a web page or a word processor, and look right.
            if line
                .is_some_and(|line| line.contains(['\u{A0}', '\u{201C}', '\u{201D}', '\u{2018}', '\u{2019}']))
            {
                fault.message += "; the line holds a non-breaking space or a curly quote";
            }
            fault
        })?;
        Ok(Self { text, prefix: String::new(), offset: 0, table: table.into_inner(), asked: Vec::new() })
    }

    fn take(&mut self, key: &'static str) -> Option<Spanned<DeValue<'a>>> {
        self.asked.push(key);
        self.table.remove(key)
    }

    fn fault(&self, offset: usize, key: &str, problem: impl Display) -> FileError {
        self.text.error(Some(offset), format!("{}{key} {problem}", self.prefix))
    }

    /// An error about this table as a whole.
    pub fn error(&self, message: impl Into<String>) -> FileError {
        self.text.error(Some(self.offset), message)
    }

    fn child(&self, key: &str, value: Spanned<DeValue<'a>>, spelling: &str) -> Result<Self, FileError> {
        let offset = value.span().start;
        let DeValue::Table(table) = value.into_inner() else {
            return Err(self.fault(offset, key, format!("must be written as {spelling}")));
        };
        Ok(Self { text: self.text, prefix: format!("{key}."), offset, table, asked: Vec::new() })
    }

    /// Reads `[key]`, which may be missing, and refuses what `read` leaves in it.
    pub fn table(
        &mut self,
        key: &'static str,
        read: impl FnOnce(&mut Self) -> Result<(), FileError>,
    ) -> Result<(), FileError> {
        let Some(value) = self.take(key) else { return Ok(()) };
        let mut section = self.child(key, value, &format!("[{key}]"))?;
        read(&mut section)?;
        section.finish()
    }

    /// Each `[[key]]`.
    pub fn tables(&mut self, key: &'static str) -> Result<Vec<Self>, FileError> {
        let Some(value) = self.take(key) else { return Ok(Vec::new()) };
        let offset = value.span().start;
        let spelling = format!("[[{key}]]");
        let DeValue::Array(array) = value.into_inner() else {
            return Err(self.fault(offset, key, format!("must be written as {spelling}")));
        };
        array.into_iter().map(|value| self.child(key, value, &spelling)).collect()
    }

    pub fn get<T>(&mut self, key: &'static str, read: impl Reader<T>) -> Result<Option<T>, FileError> {
        let value = self.take(key);
        value
            .map(|value| {
                read(value.get_ref()).map_err(|problem| self.fault(value.span().start, key, problem))
            })
            .transpose()
    }

    /// Leaves `place` as it is if the key is missing.
    pub fn set<T>(
        &mut self,
        key: &'static str,
        place: &mut T,
        read: impl Reader<T>,
    ) -> Result<(), FileError> {
        if let Some(value) = self.get(key, read)? {
            *place = value;
        }
        Ok(())
    }

    /// A single value counts as a list of one.
    pub fn set_list<T>(
        &mut self,
        key: &'static str,
        place: &mut Vec<T>,
        read: impl Reader<T>,
    ) -> Result<(), FileError> {
        let Some(value) = self.take(key) else { return Ok(()) };
        let items = value.get_ref().as_array().map_or(std::slice::from_ref(&value), |array| array);
        let item = |item: &Spanned<DeValue<'_>>| {
            read(item.get_ref()).map_err(|problem| self.fault(item.span().start, key, problem))
        };
        *place = items.iter().map(item).collect::<Result<_, _>>()?;
        Ok(())
    }

    /// Refuses any key that was not asked for.
    pub fn finish(&self) -> Result<(), FileError> {
        let Some(key) = self.table.keys().min_by_key(|key| key.span().start) else { return Ok(()) };
        let suggestion = nearest(key.get_ref(), self.asked.iter().copied());
        let name = key.get_ref().escape_debug().take(40).collect::<String>();
        Err(self.fault(
            key.span().start,
            &name,
            format!("is not a setting; did you mean {}{suggestion}?", self.prefix),
        ))
    }
}

pub fn flag(value: &DeValue<'_>) -> Result<bool, String> {
    value.as_bool().ok_or_else(|| "must be true or false, without quotes".to_owned())
}

pub fn string(value: &DeValue<'_>) -> Result<String, String> {
    match value.as_str() {
        None => Err("must be a string in quotes".to_owned()),
        Some("") => Err("must not be empty".to_owned()),
        Some(text) if text.contains(UNREADABLE) => Err(UNREADABLE_ADVICE.to_owned()),
        Some(text) => Ok(text.to_owned()),
    }
}

fn whole(value: &DeValue<'_>) -> Option<i64> {
    value.as_integer().and_then(|number| i64::from_str_radix(number.as_str(), number.radix()).ok())
}

pub fn integer<T: TryFrom<i64> + PartialOrd + Display>(range: RangeInclusive<T>) -> impl Reader<T> {
    move |value: &DeValue<'_>| {
        let number =
            whole(value).and_then(|number| T::try_from(number).ok()).filter(|number| range.contains(number));
        number.ok_or_else(|| format!("must be a whole number from {} to {}", range.start(), range.end()))
    }
}

pub fn mbps(value: &DeValue<'_>) -> Result<Rate, String> {
    let number = whole(value).map(|number| number as f64).or_else(|| value.as_float()?.as_str().parse().ok());
    let number = number.filter(|number| (1.0..=1e7).contains(number));
    number.map(Rate::from_mbps).ok_or_else(|| "must be a number of Mbps from 1 to 10000000".to_owned())
}

/// In bytes.
pub fn megabytes(value: &DeValue<'_>) -> Result<u64, String> {
    integer(1..=1_000_000_000_000)(value).map(|megabytes: u64| megabytes * 1_000_000)
}

pub fn test_count() -> impl Reader<u64> {
    integer(1..=1_000_000_000)
}

pub fn secret(value: &DeValue<'_>) -> Result<Secret, String> {
    Secret::new(Zeroizing::new(string(value)?).as_bytes()).ok_or_else(|| SECRET_LENGTH_ADVICE.to_owned())
}

pub fn parsed<T>(like: &'static str, parse: impl Fn(&str) -> Option<T>) -> impl Reader<T> {
    move |value: &DeValue<'_>| {
        value.as_str().and_then(|text| parse(text.trim())).ok_or_else(|| format!("must be {like}"))
    }
}

pub fn one_of<T: Copy>(choices: Vec<(&'static str, T)>) -> impl Reader<T> {
    move |value: &DeValue<'_>| {
        let given = value.as_str().unwrap_or_default();
        let names = || choices.iter().map(|(name, _)| *name);
        choices.iter().find(|(name, _)| *name == given).map(|(_, choice)| *choice).ok_or_else(|| {
            let list = names().map(|name| format!("{name:?}")).collect::<Vec<_>>().join(", ");
            format!("must be one of {list}; the nearest is {:?}", nearest(given, names()))
        })
    }
}

pub fn variant<T: VariantArray + Copy + Into<&'static str>>() -> impl Reader<T> {
    one_of(T::VARIANTS.iter().map(|&variant| (variant.into(), variant)).collect())
}

/// A time with its offset. A local time would mean different moments on different hosts.
pub fn time(value: &DeValue<'_>) -> Result<WallTime, String> {
    let text = value.as_datetime().map(ToString::to_string).or_else(|| value.as_str().map(str::to_owned));
    let nanos =
        text.and_then(|text| u64::try_from(text.parse::<jiff::Timestamp>().ok()?.as_nanosecond()).ok());
    nanos
        .map(WallTime)
        .ok_or_else(|| "must be a time with its offset, such as 2027-01-31T00:00:00Z".to_owned())
}

pub fn optional<T>(read: impl Reader<T>) -> impl Reader<Option<T>> {
    move |value: &DeValue<'_>| read(value).map(Some)
}
