//! The connections of many files in the order in which they ended. That brings together the lines that several
//! servers wrote of one test, and the copies of a line that was given twice.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashSet};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Result;
use jiff::Timestamp;

use super::connection::Connection;
use super::log_file::{Damage, LogFile};

/// A copy is known for one while at most this many lines lie between it and the original.
const REMEMBERED_LINES: usize = 1 << 14;

/// A file, and its next connection.
type Cursor = (LogFile, Connection);

#[derive(Default)]
pub struct Merged {
    pub damage: Vec<Damage>,
    pub repeated_lines: u64,
}

/// No two connections begin on one test port in the same microsecond.
#[derive(Default)]
struct RecentLines {
    newer: HashSet<(Timestamp, SocketAddr)>,
    older: HashSet<(Timestamp, SocketAddr)>,
}

impl RecentLines {
    fn is_new(&mut self, connection: &Connection) -> bool {
        if self.newer.len() >= REMEMBERED_LINES {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        let identity = (connection.began, connection.server);
        !self.older.contains(&identity) && self.newer.insert(identity)
    }
}

impl Merged {
    fn advance(&mut self, mut file: LogFile) -> Option<Cursor> {
        let next = file.next_connection();
        if next.is_none() {
            self.damage.append(&mut file.damage);
        }
        Some(file).zip(next)
    }

    fn begin(&mut self, path: &Path) -> Result<Option<Cursor>> {
        Ok(self.advance(LogFile::open(path)?))
    }
}

pub fn merge(paths: &[PathBuf], mut take: impl FnMut(Connection)) -> Result<Merged> {
    let mut merged = Merged::default();
    let mut recent = RecentLines::default();
    let mut turns = BinaryHeap::new();
    let mut cursors = Vec::new();
    for (index, path) in paths.iter().enumerate() {
        let cursor = merged.begin(path)?;
        turns.extend(cursor.as_ref().map(|(_, first)| Reverse((first.ended, index))));
        // A fleet's month is thousands of files, so each stays closed until its turn. A pipe cannot be opened twice.
        cursors.push(cursor.filter(|_| path == Path::new("-") || !path.is_file()));
    }
    while let Some(Reverse((_, index))) = turns.pop() {
        let cursor = match cursors[index].take() {
            None => merged.begin(&paths[index])?,
            open => open,
        };
        let Some((file, connection)) = cursor else { continue };
        if recent.is_new(&connection) {
            take(connection);
        } else {
            merged.repeated_lines += 1;
        }
        cursors[index] = merged.advance(file);
        turns.extend(cursors[index].as_ref().map(|(_, next)| Reverse((next.ended, index))));
    }
    Ok(merged)
}
