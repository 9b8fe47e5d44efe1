//! How a test came out, and what that means.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum Verdict {
    Pass,
    Inconclusive,
    Fail,
}

/// The numbers travel in the Evidence PDU.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
#[repr(u8)]
pub enum Finding {
    Met = 1,
    RunLengthTooShort = 2,
    RateNotReached = 3,
    LossTooEarly = 4,
    QueueTooLong = 5,
    LossTooHeavy = 6,
    AcksHeldBack = 7,
    PatternInaccurate = 8,
    HostDrops = 9,
    PathRttAboveTarget = 10,
    EcnUnavailable = 11,
    QueueNotDraining = 12,
    BudgetSpent = 13,
    Interrupted = 14,
    NoCriterion = 15,
    BackgroundLoss = 16,
    BurstTooSlow = 17,
}

impl Finding {
    pub fn verdict(self) -> Verdict {
        match self {
            Self::Met => Verdict::Pass,
            Self::RunLengthTooShort
            | Self::RateNotReached
            | Self::LossTooEarly
            | Self::QueueTooLong
            | Self::LossTooHeavy
            | Self::AcksHeldBack => Verdict::Fail,
            _ => Verdict::Inconclusive,
        }
    }

    /// Of a suite: the worst of its tests, leaving out those that only report figures.
    pub fn overall(findings: impl Iterator<Item = Self>) -> Verdict {
        findings
            .filter(|&finding| finding != Self::NoCriterion)
            .map(Self::verdict)
            .max()
            .unwrap_or(Verdict::Inconclusive)
    }
}
