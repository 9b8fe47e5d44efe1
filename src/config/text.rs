//! Reads a file as people's editors save it.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use zeroize::Zeroizing;

const MAX_BYTES: u64 = 1 << 20;

/// What stands for bytes that were not text in the file's encoding. A comment may hold it; a value may not.
pub const UNREADABLE: char = char::REPLACEMENT_CHARACTER;
pub const UNREADABLE_ADVICE: &str = "holds characters of an unknown code page; save the file as UTF-8";
pub const SECRET_LENGTH_ADVICE: &str = "must have 1 to 64 bytes";

/// A fault in a file. It never quotes a value, which might be a secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileError {
    pub path: PathBuf,
    pub line: Option<usize>,
    pub message: String,
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        write!(f, "{}{line}: {}", self.path.display(), self.message)
    }
}

impl std::error::Error for FileError {}

pub struct Text {
    pub path: PathBuf,
    /// With `\n` for every kind of line end.
    pub content: Zeroizing<String>,
}

impl Text {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let fault = |message| FileError { path: path.to_owned(), line: None, message };
        let mut bytes = Zeroizing::new(Vec::new());
        File::open(path)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| fault(format!("cannot be read: {error}")))?;
        if bytes.len() as u64 > MAX_BYTES {
            return Err(fault("is larger than 1 MiB, so it is not a configuration or key file".to_owned()));
        }
        Ok(Self::decode(path, &bytes))
    }

    pub fn decode(path: &Path, bytes: &[u8]) -> Self {
        // A byte-order mark overrides the guess.
        let decoded = Zeroizing::new(guess_encoding(bytes).decode(bytes).0.into_owned());
        let unmarked = decoded.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}');
        let content = Zeroizing::new(Zeroizing::new(unmarked.replace("\r\n", "\n")).replace('\r', "\n"));
        Self { path: path.to_owned(), content }
    }

    pub fn error(&self, offset: Option<usize>, message: impl Into<String>) -> FileError {
        let line =
            offset.map(|offset| 1 + self.content.bytes().take(offset).filter(|&byte| byte == b'\n').count());
        FileError { path: self.path.clone(), line, message: message.into() }
    }
}

/// Our files are mostly ASCII, which in UTF-16 leaves every second byte zero.
fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    let mostly_zero = |first: usize| {
        bytes.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count() * 4 > bytes.len()
    };
    match (mostly_zero(0), mostly_zero(1)) {
        (false, true) => UTF_16LE,
        (true, false) => UTF_16BE,
        _ => UTF_8,
    }
}
