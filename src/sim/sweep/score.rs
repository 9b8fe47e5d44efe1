//! How the cases of a sweep came out, and the table of them.

use std::collections::BTreeMap;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::VariantArray)]
pub enum Fault {
    #[strum(serialize = "Maximum over 1% above the capacity")]
    AboveCapacity,
    #[strum(serialize = "Path called full, with the maximum over 2% below the capacity")]
    FullButShort,
    #[strum(serialize = "Wrong limit or cause")]
    WrongCause,
    #[strum(serialize = "Sustained rate over 3% off")]
    WrongSustainedRate,
    #[strum(serialize = "Narrow hop reported on a path without one")]
    FalseNarrowHop,
    #[strum(serialize = "Wrong verification")]
    WrongVerification,
    #[strum(serialize = "Wrong RFC 8337 verdict")]
    WrongMbmVerdict,
    #[strum(serialize = "No valid result")]
    NoResult,
}

#[derive(Clone, Debug)]
pub struct Score {
    pub seed: u64,
    pub truth: String,
    pub named: String,
    /// The maximum over the capacity.
    pub share: f64,
    pub faults: Vec<Fault>,
}

pub struct Table(pub Vec<Score>);

impl Table {
    pub fn faulty(&self) -> impl Iterator<Item = &Score> {
        self.0.iter().filter(|score| !score.faults.is_empty())
    }

    pub fn undetermined_share(&self) -> f64 {
        let count = self
            .0
            .iter()
            .filter(|score| matches!(score.named.as_str(), "undetermined" | "inconclusive"))
            .count();
        count as f64 / self.0.len().max(1) as f64
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rows: BTreeMap<&str, BTreeMap<&str, usize>> = BTreeMap::new();
        for score in &self.0 {
            *rows.entry(&score.truth).or_default().entry(&score.named).or_default() += 1;
        }
        writeln!(f, "| True | Paths | Named |\n| --- | --- | --- |")?;
        for (truth, named) in rows {
            let mut named = Vec::from_iter(named);
            named.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
            let cells = Vec::from_iter(named.iter().map(|(name, count)| format!("{name} {count}")));
            writeln!(
                f,
                "| {truth} | {} | {} |",
                named.iter().map(|(_, count)| count).sum::<usize>(),
                cells.join(", ")
            )?;
        }
        writeln!(
            f,
            "\nOf {} paths, {:.1}% are undetermined or inconclusive.",
            self.0.len(),
            100.0 * self.undetermined_share()
        )?;
        for fault in <Fault as strum::VariantArray>::VARIANTS {
            writeln!(f, "{fault}: {}", self.faulty().filter(|score| score.faults.contains(fault)).count())?;
        }
        Ok(())
    }
}
