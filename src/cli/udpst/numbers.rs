//! Numbers as C's library reads them: up to the first character that is no digit. Scripts rely on that,
//! with `-t 10.0` or `-B ""`.

use std::fmt::Display;
use std::ops::RangeInclusive;

use crate::cli::output;

fn leading<T>(text: &str, digits: &str, radix: u32, range: &RangeInclusive<T>) -> Result<T, String>
where
    T: TryFrom<u64> + PartialOrd + Display,
{
    let (digits, rest) = digits.split_at(digits.find(|c: char| !c.is_digit(radix)).unwrap_or(digits.len()));
    let is_negative = text.trim_start().starts_with('-');
    let whole = if digits.is_empty() { Some(0) } else { u64::from_str_radix(digits, radix).ok() };
    let number = whole
        .and_then(|whole| T::try_from(whole).ok())
        .filter(|number| range.contains(number) && !is_negative)
        .ok_or_else(|| format!("must be within {}-{}", range.start(), range.end()))?;
    if !rest.trim().is_empty() {
        output::complain(format_args!("reading {text:?} as {number}, as OB-UDPST does"));
    }
    Ok(number)
}

fn unsigned(text: &str) -> &str {
    let text = text.trim_start();
    text.strip_prefix('+').unwrap_or(text)
}

pub fn decimal<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: TryFrom<u64> + PartialOrd + Display + Clone,
{
    move |text| leading(text, unsigned(text), 10, &range)
}

/// Hexadecimal after `0x`, and octal after `0`.
pub fn octet(text: &str) -> Result<u8, String> {
    let number = unsigned(text);
    let (digits, radix) = match number.strip_prefix("0x").or(number.strip_prefix("0X")) {
        Some(digits) => (digits, 16),
        None if number.starts_with('0') => (number, 8),
        None => (number, 10),
    };
    leading(text, digits, radix, &(0..=u8::MAX))
}
