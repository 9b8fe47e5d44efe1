//! Quantities as people type them. Each error states the range.

use std::ops::RangeInclusive;

use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::session::params::MIN_RATE;
use crate::units::{MICRO, MILLI, Nanos, Rate, SECOND};

fn number_and_unit(text: &str) -> Option<(f64, String)> {
    let (number, unit) =
        text.trim().split_at(text.trim().find(char::is_alphabetic).unwrap_or(text.trim().len()));
    Some((number.trim().parse().ok().filter(|number: &f64| *number >= 0.0)?, unit.to_lowercase()))
}

/// A bare number is Mbps.
pub fn rate(text: &str) -> Result<Rate, String> {
    let parsed = number_and_unit(text).and_then(|(number, unit)| {
        let prefix = ["bps", "bit/s", "bit"]
            .iter()
            .find_map(|suffix| unit.strip_suffix(suffix).filter(|prefix| !prefix.is_empty()));
        match prefix.unwrap_or(&unit) {
            "k" => Some(number / 1e3),
            "" | "m" => Some(number),
            "g" => Some(number * 1e3),
            _ => None,
        }
    });
    let rate = parsed.map(Rate::from_mbps).filter(|rate| (MIN_RATE..=Rate::MAX).contains(rate));
    rate.ok_or_else(|| "must be from 0.1 to 400000 Mbps, such as 100, 2.5G or 500k".to_owned())
}

/// A time in whole `step`s. A bare number counts in `unit`, which is a second or a millisecond.
pub fn span(
    unit: Nanos,
    step: Nanos,
    range: RangeInclusive<Nanos>,
) -> impl Fn(&str) -> Result<Nanos, String> + Clone {
    move |text| {
        let parsed = number_and_unit(text).and_then(|(number, suffix)| {
            let scale = [
                ("", unit),
                ("us", MICRO),
                ("ms", MILLI),
                ("s", SECOND),
                ("m", 60 * SECOND),
                ("min", 60 * SECOND),
            ];
            scale
                .iter()
                .find(|(name, _)| *name == suffix)
                .map(|&(_, scale)| (number * scale as f64).round() as Nanos)
        });
        parsed.filter(|span| range.contains(span) && span.is_multiple_of(step)).ok_or_else(|| {
            let whole = if step == unit { "a whole number " } else { "" };
            let name = if unit == SECOND { "s" } else { "ms" };
            format!("must be {whole}from {} to {} {name}", range.start() / unit, range.end() / unit)
        })
    }
}

/// A whole number of `unit`s.
pub fn whole<T>(unit: Nanos, range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: Copy + Into<u64> + TryFrom<u64>,
{
    let parse = span(unit, unit, (*range.start()).into() * unit..=(*range.end()).into() * unit);
    move |text| parse(text).and_then(|span| T::try_from(span / unit).map_err(|_| "is too large".to_owned()))
}

/// `0.4` or `40%`.
pub fn fraction(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let (number, scale) = text.strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
        let fraction = number
            .trim()
            .parse::<f64>()
            .ok()
            .map(|number| number / scale)
            .filter(|fraction| range.contains(fraction));
        let least = range.start();
        let most = range.end();
        fraction.ok_or_else(|| {
            format!("must be from {least} to {most}, or from {}% to {}%", least * 100.0, most * 100.0)
        })
    }
}

/// One of an enum's names, which the help and the completions then list.
pub fn variant<T>() -> impl TypedValueParser<Value = T>
where
    T: strum::VariantArray
        + Copy
        + Into<&'static str>
        + std::str::FromStr<Err = strum::ParseError>
        + Send
        + Sync,
{
    PossibleValuesParser::new(T::VARIANTS.iter().map(|&variant| variant.into())).try_map(|name| name.parse())
}
