//! Decides the sending rate. The search runs at the server, whichever end sends.

mod fast;
mod feedback;
mod standard;

use self::fast::FastSearch;
pub use self::feedback::Feedback;
use self::feedback::Judgement;
use self::standard::StandardSearch;
use crate::session::params::{Algorithm, Terms, TestParams, Workload};
use crate::session::rate_table::Row;
use crate::session::shaper::rate_of;
use crate::units::{Moment, Rate};
use crate::wire::load::Signals;
use crate::wire::sending_rate::SendingRate;
use crate::wire::status::Status;

#[derive(Clone, Copy, Debug)]
enum Strategy {
    Fixed(Rate),
    Standard(StandardSearch),
    Fast(FastSearch),
}

/// The server's choice of rate for one connection.
#[derive(Debug)]
pub struct RateControl {
    strategy: Strategy,
    /// As it was when packets last arrived without heavy loss.
    before_loss: Strategy,
    ceiling: Rate,
    /// While the first sub-intervals of a two-phase test run, how many of them there are.
    held: Option<u16>,
}

impl RateControl {
    pub fn new(now: Moment, terms: &Terms) -> Self {
        let params = &terms.params;
        let ceiling = terms.ceiling;
        let start = match params.workload {
            Workload::Search { start: Some(row) } => terms.options.named_rate(row).min(ceiling),
            _ => Rate(0),
        };
        let strategy = match (params.fixed_rate(terms.options), params.algorithm) {
            (Some(rate), _) => Strategy::Fixed(rate),
            (None, Algorithm::Fast) => Strategy::Fast(FastSearch::new(now, params, start, ceiling)),
            (None, _) => Strategy::Standard(StandardSearch::new(params, Row::at_most(start), ceiling)),
        };
        Self {
            strategy,
            before_loss: strategy,
            ceiling,
            held: Some(params.held_sub_intervals).filter(|&count| count > 0),
        }
    }

    pub fn rate(&self) -> Rate {
        let rate = match &self.strategy {
            Strategy::Fixed(_) if self.held.is_some() => Rate(0),
            Strategy::Fixed(rate) => *rate,
            Strategy::Standard(search) => search.row().rate(),
            Strategy::Fast(search) => search.rate(),
        };
        rate.min(self.ceiling)
    }

    pub fn is_at_ceiling(&self) -> bool {
        self.rate() >= self.ceiling
    }

    pub fn on_feedback(&mut self, now: Moment, feedback: &Feedback) {
        self.held = self.held.filter(|&count| feedback.sub_interval < count.into());
        match &mut self.strategy {
            _ if self.held.is_some() => {}
            Strategy::Fixed(_) => {}
            Strategy::Standard(search) => search.on_feedback(feedback),
            Strategy::Fast(search) => search.on_feedback(now, feedback),
        }
        if feedback.datagrams > 10 * feedback.errors {
            self.before_loss = self.strategy;
        }
    }

    /// Takes back what the latest heavy loss did to the search, when that proves to be no congestion.
    pub fn forget_loss(&mut self) {
        self.strategy = self.before_loss;
    }

    /// RFC 9097 section 8.1: a lost Status PDU counts as one that reports congestion.
    fn on_lost_status(&mut self, now: Moment) {
        match &mut self.strategy {
            _ if self.held.is_some() => {}
            Strategy::Fixed(_) => {}
            Strategy::Standard(search) => search.adjust(Judgement::Congested),
            Strategy::Fast(search) => search.back_off(now),
        }
    }
}

/// The rate that a server has given to a sending client.
#[derive(Debug)]
pub struct Orders {
    rate: SendingRate,
    at_ceiling: bool,
    /// Steps down from `rate` while Status PDUs stay away.
    back_off: Option<StandardSearch>,
}

impl Orders {
    /// A structure that does not fit the route, or the client's own limit, is sent in another shape.
    pub fn new(given: &SendingRate, terms: &Terms) -> Self {
        let rate = rate_of(given);
        let at_ceiling = rate > terms.ceiling;
        let obeyed = !at_ceiling && terms.shaper.permits(given);
        Self {
            rate: if obeyed { *given } else { terms.shaper.shape(rate.min(terms.ceiling)) },
            at_ceiling,
            back_off: None,
        }
    }
}

/// Where a sender's rate comes from.
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "each sender holds one, and never moves it")]
pub enum Steering {
    Server(RateControl),
    Client(Orders),
}

impl Steering {
    pub fn sending_rate(&self, terms: &Terms) -> SendingRate {
        match self {
            Self::Server(control) => terms.shaper.shape(control.rate()),
            Self::Client(Orders { back_off: Some(search), .. }) => terms.shaper.shape(search.row().rate()),
            Self::Client(orders) => orders.rate,
        }
    }

    pub fn is_at_ceiling(&self) -> bool {
        match self {
            Self::Server(control) => control.is_at_ceiling(),
            Self::Client(orders) => orders.at_ceiling,
        }
    }

    /// `spoiled` says that the loss in `status` is no sign of congestion.
    pub fn on_status(&mut self, now: Moment, status: &Status, spoiled: bool, port_full: bool, terms: &Terms) {
        match self {
            Self::Server(control) if spoiled => control.forget_loss(),
            Self::Server(control) => control.on_feedback(now, &Feedback::of_sender(status, terms, port_full)),
            Self::Client(orders) => {
                *orders = Orders::new(&status.sending_rate, terms);
                orders.at_ceiling |= terms.extensions && status.signals.has(Signals::AT_CEILING);
            }
        }
    }

    pub fn on_lost_status(&mut self, now: Moment, terms: &Terms) {
        match self {
            Self::Server(control) => control.on_lost_status(now),
            Self::Client(orders) if matches!(terms.params.workload, Workload::Search { .. }) => {
                let params = TestParams { algorithm: Algorithm::B, ..terms.params };
                let row = Row::at_most(rate_of(&orders.rate));
                let search =
                    orders.back_off.get_or_insert_with(|| StandardSearch::new(&params, row, terms.ceiling));
                search.adjust(Judgement::Congested);
            }
            Self::Client(_) => {}
        }
    }
}
