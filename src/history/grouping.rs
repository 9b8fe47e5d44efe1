//! Tests in groups, with each direction apart.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use jiff::Timestamp;

use super::distribution::{Distribution, Quantiles};
use super::sample::{Metric, Sample};
use crate::session::params::Direction;

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum Dimension {
    All,
    Hour,
    Day,
    Prefix,
    Key,
    Protocol,
    Cause,
    Server,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Name<'a> {
    All,
    /// Of the day.
    Hour(i64),
    /// Since 1970.
    Day(i64),
    Prefix(&'a IpNet),
    Server(IpAddr),
    Text(&'a str),
}

impl fmt::Display for Name<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::All => f.write_str("all"),
            Self::Hour(hour) => write!(f, "{hour:02}:00"),
            Self::Day(day) => Timestamp::from_second(day * DAY).unwrap_or_default().strftime("%F").fmt(f),
            Self::Prefix(prefix) => prefix.fmt(f),
            Self::Server(address) => address.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

impl Dimension {
    fn name_of(self, sample: &Sample) -> Name<'_> {
        let local_second = sample.unix_second + i64::from(sample.utc_offset_seconds);
        match self {
            Self::All => Name::All,
            Self::Hour => Name::Hour(local_second.rem_euclid(DAY) / HOUR),
            Self::Day => Name::Day(local_second.div_euclid(DAY)),
            Self::Prefix => Name::Prefix(&sample.prefix),
            Self::Key => Name::Text(&sample.labels.key),
            Self::Protocol => Name::Text(&sample.labels.protocol),
            Self::Cause => Name::Text(&sample.labels.cause),
            Self::Server => Name::Server(sample.labels.server),
        }
    }
}

pub struct Group<'a> {
    pub name: Name<'a>,
    pub direction: Direction,
    pub samples: &'a [&'a Sample],
}

impl Group<'_> {
    pub fn distribution(&self, metric: Metric) -> Option<Distribution> {
        Distribution::of(self.samples.iter().copied(), metric)
    }

    pub fn quantiles(&self, metric: Metric) -> Option<Quantiles> {
        self.distribution(metric).map(|distribution| distribution.quantiles())
    }
}

pub struct Grouping<'a> {
    pub dimension: Dimension,
    sorted: Vec<&'a Sample>,
}

impl<'a> Grouping<'a> {
    pub fn new(samples: &'a [Sample], dimension: Dimension) -> Self {
        let mut sorted: Vec<&Sample> = samples.iter().collect();
        sorted.sort_unstable_by_key(|sample| (dimension.name_of(sample), sample.is_upstream));
        Self { dimension, sorted }
    }

    /// In the order of their names. They are made as they are asked for, as there may be a million.
    pub fn groups(&self) -> impl Iterator<Item = Group<'_>> {
        let name = |sample| self.dimension.name_of(sample);
        let runs = self
            .sorted
            .chunk_by(move |one, next| name(one) == name(next) && one.is_upstream == next.is_upstream);
        runs.map(move |samples| Group {
            name: name(samples[0]),
            direction: if samples[0].is_upstream { Direction::Upstream } else { Direction::Downstream },
            samples,
        })
    }

    /// For people: every hour and day, and of other groups the `limit` with the most tests. Also gives how many
    /// were left out.
    pub fn shortlist(&self, limit: usize) -> (Vec<Group<'_>>, usize) {
        let mut sizes: Vec<usize> = self.groups().map(|group| group.samples.len()).collect();
        if sizes.len() <= limit || matches!(self.dimension, Dimension::All | Dimension::Hour | Dimension::Day)
        {
            return (self.groups().collect(), 0);
        }
        sizes.sort_unstable_by(|one, other| other.cmp(one));
        let cutoff = sizes[limit];
        let mut listed: Vec<Group> = self.groups().filter(|group| group.samples.len() > cutoff).collect();
        let room = limit - listed.len();
        listed.extend(self.groups().filter(|group| group.samples.len() == cutoff).take(room));
        listed.sort_by_key(|group| (group.name, group.direction == Direction::Upstream));
        (listed, sizes.len() - limit)
    }
}
