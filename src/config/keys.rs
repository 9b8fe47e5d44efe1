//! Keys, as `[[key]]` tables or as OB-UDPST's lines of `id,key`.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use zeroize::Zeroizing;

use super::key_lines;
use super::section::{Section, flag, integer, megabytes, optional, secret, string, test_count, time};
pub use super::text::SECRET_LENGTH_ADVICE;
use super::text::{FileError, Text};
use crate::control::keys::{Key, KeyTable, Lifetime, Quota};
use crate::session::params::DURATION_S;
use crate::wire::envelope::AuthMode;

pub fn read_key_file(path: &Path) -> Result<KeyTable, FileError> {
    parse_key_file(&Text::read(path)?)
}

pub fn parse_key_file(text: &Text) -> Result<KeyTable, FileError> {
    let mut table = KeyTable::default();
    if text.content.lines().any(|line| line.trim_start().starts_with('[')) {
        let mut top = Section::parse(text)?;
        read_key_tables(&mut top, &mut table)?;
        top.finish()?;
    } else {
        for (line, key) in key_lines::read(text)? {
            let fault = |message| FileError { path: text.path.clone(), line: Some(line), message };
            add_key(&mut table, key).map_err(fault)?;
        }
    }
    if table.0.is_empty() {
        Err(text.error(None, "holds no key; `udpstx keygen` makes one"))
    } else {
        Ok(table)
    }
}

pub fn add_key(table: &mut KeyTable, key: Key) -> Result<(), String> {
    if table.get(key.id).is_some() {
        return Err(format!("key id {} is used twice", key.id));
    }
    table.0.push(key);
    Ok(())
}

fn lifetime(
    section: &mut Section<'_>,
    from: &'static str,
    until: &'static str,
) -> Result<Lifetime, FileError> {
    let lifetime = Lifetime { start: section.get(from, time)?, end: section.get(until, time)? };
    if lifetime.start.zip(lifetime.end).is_some_and(|(start, end)| start >= end) {
        return Err(section.error(format!("key.{from} must be before key.{until}")));
    }
    Ok(lifetime)
}

pub fn read_key_tables(top: &mut Section<'_>, table: &mut KeyTable) -> Result<(), FileError> {
    for mut section in top.tables("key")? {
        let id = section.get("id", integer(0..=u8::MAX))?;
        let secret = section.get("secret", secret)?;
        let name = section.get("name", optional(string))?.flatten();
        let operator = section.get("operator", flag)?.unwrap_or(false);
        let min_mode = section
            .get("min_mode", integer(1..=3))?
            .and_then(AuthMode::from_repr)
            .unwrap_or(AuthMode::Control);
        let send = lifetime(&mut section, "send_from", "send_until")?;
        let accept = lifetime(&mut section, "accept_from", "accept_until")?;
        let max_duration_s = section.get("max_duration", integer(DURATION_S))?;
        let tests = section.get("quota_tests", test_count())?;
        let quota = Quota { tests, bytes: section.get("quota_megabytes", megabytes)? };
        section.finish()?;
        let secret = secret.ok_or_else(|| section.error("this [[key]] has no secret"))?;
        if min_mode == AuthMode::Encrypted && !secret.can_encrypt() {
            return Err(section.error("key.min_mode = 3 needs a secret of exactly 16 bytes"));
        }
        let key = Key {
            id: id.unwrap_or(0),
            name,
            secret,
            operator,
            min_mode,
            send,
            accept,
            max_duration_s,
            quota,
        };
        add_key(table, key).map_err(|problem| section.error(problem))?;
    }
    Ok(())
}

/// Letters and digits from the system's random source, which every key file and shell takes as they are.
pub fn generate_secret(len: usize) -> anyhow::Result<Zeroizing<String>> {
    let mut secret = Zeroizing::new(String::with_capacity(len));
    while secret.len() < len {
        let byte = getrandom::u32()
            .map_err(|error| anyhow::anyhow!("the system gives no random numbers: {error}"))?
            as u8;
        secret.extend(Some(char::from(byte)).filter(char::is_ascii_alphanumeric));
    }
    Ok(secret)
}

/// A warning, if users beyond the owner and the group can read this file of secrets.
pub fn exposure(path: &Path) -> Option<String> {
    let metadata = path.metadata().ok()?;
    (metadata.is_file() && metadata.permissions().mode() & 0o004 != 0)
        .then(|| format!("{0} holds keys and anyone can read it; run: chmod o-r {0}", path.display()))
}
