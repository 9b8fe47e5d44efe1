//! The connections in one file, which may be compressed, and an account of what in it could not be read.

use std::fmt;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::mem::discriminant;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;

use super::connection::{Connection, Flaw};
use super::read_ahead::ReadAhead;

const BUFFER_BYTES: usize = 64 << 10;
/// An hour's test writes about a megabyte.
const LONGEST_LINE: u64 = 16 << 20;
const LINE_START: &str = "{\"format_version\"";
const GZIP: &[u8] = b"\x1f\x8b";
const OTHER_PACKERS: [(&[u8], &str); 4] =
    [(b"\xfd7zXZ", "xz"), (b"\x28\xb5\x2f\xfd", "zstd"), (b"BZh", "bzip2"), (b"PK\x03\x04", "zip")];

#[derive(Debug)]
pub struct Damage {
    path: PathBuf,
    kind: DamageKind,
    first_line: u64,
    pub lines: u64,
}

#[derive(Debug)]
enum DamageKind {
    Skipped(Flaw),
    BreaksOff(String),
}

impl DamageKind {
    fn is_like(&self, other: &Self) -> bool {
        matches!((self, other), (Self::Skipped(one), Self::Skipped(other)) if discriminant(one) == discriminant(other))
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { path, kind, first_line, lines } = self;
        write!(f, "{}: ", path.display())?;
        match (kind, lines) {
            (DamageKind::BreaksOff(error), _) => write!(f, "breaks off at line {first_line}: {error}"),
            (DamageKind::Skipped(flaw), 1) => write!(f, "skipped line {first_line}: {flaw}"),
            (DamageKind::Skipped(flaw), _) => {
                write!(f, "skipped {lines} lines, of which the first is line {first_line}: {flaw}")
            }
        }
    }
}

pub struct LogFile {
    path: PathBuf,
    source: Box<dyn BufRead>,
    line: Vec<u8>,
    line_number: u64,
    pub damage: Vec<Damage>,
}

fn unpacked(raw: impl Read + Send + 'static) -> Result<Box<dyn Read>> {
    let mut raw = BufReader::with_capacity(BUFFER_BYTES, raw);
    let head = raw.fill_buf()?;
    if let Some((_, packer)) = OTHER_PACKERS.iter().find(|(magic, _)| head.starts_with(magic)) {
        bail!("it is packed with {packer}; unpack it into a pipe, and name - as the file");
    }
    Ok(if head.starts_with(GZIP) {
        Box::new(ReadAhead::new(MultiGzDecoder::new(raw))?)
    } else {
        Box::new(raw)
    })
}

/// A crash leaves zeroes in a file, and joining files leaves their byte-order marks inside.
fn is_filler(c: char) -> bool {
    c.is_whitespace() || c == '\0' || c == '\u{feff}'
}

impl LogFile {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        let open = || if path == "-" { unpacked(io::stdin()) } else { unpacked(File::open(path)?) };
        let bytes = open().with_context(|| format!("cannot read {}", path.display()))?;
        let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).build(bytes);
        Ok(Self {
            path: path.to_owned(),
            source: Box::new(BufReader::with_capacity(BUFFER_BYTES, text)),
            line: Vec::new(),
            line_number: 0,
            damage: Vec::new(),
        })
    }

    fn note(&mut self, kind: DamageKind) {
        match self.damage.iter_mut().find(|damage| damage.kind.is_like(&kind)) {
            Some(damage) => damage.lines += 1,
            None => {
                let path = self.path.clone();
                self.damage.push(Damage { path, kind, first_line: self.line_number, lines: 1 });
            }
        }
    }

    /// False at the end of the file.
    fn read_line(&mut self) -> io::Result<bool> {
        self.line.clear();
        self.line_number += 1;
        let length = self.source.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut self.line)?;
        if length as u64 == LONGEST_LINE && !self.line.ends_with(b"\n") {
            self.source.skip_until(b'\n')?;
        }
        Ok(length > 0)
    }

    fn parse_line(&mut self) -> Option<Connection> {
        let text =
            str::from_utf8(&self.line).map_or_else(|_| String::from_utf8_lossy(&self.line), Into::into);
        let text = Some(text.trim_matches(is_filler)).filter(|text| !text.is_empty())?;
        let flaw = match Connection::parse(text) {
            Ok(connection) => return Some(connection),
            Err(flaw) => flaw,
        };
        // Where files were joined, a whole line can follow a torn one with nothing between them.
        let whole = text.rfind(LINE_START).and_then(|start| Connection::parse(&text[start..]).ok());
        self.note(DamageKind::Skipped(flaw));
        whole
    }

    /// Not to be called again once it has given `None`.
    pub fn next_connection(&mut self) -> Option<Connection> {
        loop {
            match self.read_line() {
                Ok(true) => {}
                Ok(false) => return None,
                Err(error) => {
                    self.note(DamageKind::BreaksOff(error.to_string()));
                    return None;
                }
            }
            if let Some(connection) = self.parse_line() {
                return Some(connection);
            }
        }
    }
}
