//! When each step of the handshakes of a test's connections is due.
//!
//! Activations are held until every server has answered its Setup Request, and the far ones go first. All
//! flows then begin together: none loses its handshake to another's load, or takes that queue for its floor.

use crate::session::lifecycle::GIVE_UP_AFTER;
use crate::units::{MILLI, Moment, Nanos, SECOND};

pub const TRIES: u8 = 3;
/// A request is signed with its second, and one from the same second would be a replay.
const RETRY_AFTER: Nanos = SECOND;
/// From the first answer. Longer than a satellite's round trip, and well within a pending setup's life.
const GATHERING: Nanos = 750 * MILLI;
/// Handshakes under way with one server. It keeps no more pending for one address.
const WINDOW: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Due {
    /// Begin a new handshake. Earlier ones may still succeed.
    Setup,
    Activation,
    GiveUp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Queued,
    /// For an answer, until the next try or the end.
    Waiting {
        until: Moment,
        activated: bool,
    },
    Answered {
        round_trip: Nanos,
    },
    Settled,
}

#[derive(Clone, Copy, Debug)]
struct Connection {
    server: usize,
    stage: Stage,
    tries_left: u8,
    /// It is never given up sooner.
    patient_until: Moment,
}

#[derive(Clone, Copy, Debug, Default)]
struct Server {
    under_way: usize,
    is_silent: bool,
}

#[derive(Debug)]
pub struct Opening {
    connections: Vec<Connection>,
    servers: Vec<Server>,
    gather_until: Moment,
    /// When the Activation Responses are to arrive; `None` while answers are being gathered.
    start: Option<Moment>,
}

impl Opening {
    /// `servers` numbers the server of each connection.
    pub fn new(servers: impl Iterator<Item = usize>, tries: u8) -> Self {
        let queued =
            |server| Connection { server, stage: Stage::Queued, tries_left: tries, patient_until: Moment(0) };
        let connections: Vec<Connection> = servers.map(queued).collect();
        let count = connections.iter().map(|connection| connection.server + 1).max().unwrap_or(0);
        Self {
            connections,
            servers: vec![Server::default(); count],
            gather_until: Moment::NEVER,
            start: None,
        }
    }

    pub fn is_over(&self) -> bool {
        self.connections.iter().all(|connection| connection.stage == Stage::Settled)
    }

    pub fn answered(&mut self, index: usize, now: Moment, round_trip: Nanos) {
        self.connections[index].stage = Stage::Answered { round_trip };
        self.gather_until = self.gather_until.min(now + GATHERING);
    }

    /// The try reached no server, and another address is left.
    pub fn redial(&mut self, index: usize, now: Moment) {
        let connection = &mut self.connections[index];
        connection.tries_left = connection.tries_left.saturating_add(1);
        connection.stage = Stage::Waiting { until: now, activated: false };
    }

    /// The connection has its terms, or has failed.
    pub fn settle(&mut self, index: usize) {
        let connection = &mut self.connections[index];
        if !matches!(std::mem::replace(&mut connection.stage, Stage::Settled), Stage::Queued | Stage::Settled)
        {
            self.servers[connection.server].under_way -= 1;
        }
    }

    fn due_at(&self, connection: &Connection) -> Moment {
        let server = self.servers[connection.server];
        match connection.stage {
            Stage::Queued if server.is_silent || server.under_way < WINDOW => Moment(0),
            Stage::Waiting { until, .. } if connection.tries_left > 0 => until,
            Stage::Waiting { until, .. } => until.max(connection.patient_until),
            Stage::Answered { round_trip } => {
                self.start.map_or(Moment::NEVER, |start| start.before(round_trip))
            }
            Stage::Queued | Stage::Settled => Moment::NEVER,
        }
    }

    fn start_is_due_at(&self) -> Moment {
        let is_unanswered = |each: &Connection| matches!(each.stage, Stage::Waiting { activated: false, .. });
        match self.start {
            Some(_) => Moment::NEVER,
            None if self.gather_until == Moment::NEVER || self.connections.iter().any(is_unanswered) => {
                self.gather_until
            }
            None => Moment(0),
        }
    }

    pub fn deadline(&self) -> Moment {
        self.connections
            .iter()
            .map(|connection| self.due_at(connection))
            .fold(self.start_is_due_at(), Moment::min)
    }

    /// What to do now, and for which connections. One that is given up is settled.
    pub fn due(&mut self, now: Moment) -> Vec<(usize, Due)> {
        if now >= self.start_is_due_at() {
            let round_trips = self.connections.iter().filter_map(|connection| match connection.stage {
                Stage::Answered { round_trip } => Some(round_trip),
                _ => None,
            });
            self.start = Some(now + round_trips.max().unwrap_or(0).min(GATHERING));
        }
        let mut due = Vec::new();
        for index in 0..self.connections.len() {
            if now >= self.due_at(&self.connections[index]) {
                due.push((index, self.advance(index, now)));
            }
        }
        due
    }

    fn advance(&mut self, index: usize, now: Moment) -> Due {
        let connection = &mut self.connections[index];
        let server = &mut self.servers[connection.server];
        match connection.stage {
            Stage::Answered { round_trip } => {
                connection.stage =
                    Stage::Waiting { until: now + RETRY_AFTER + 2 * round_trip, activated: true };
                return Due::Activation;
            }
            Stage::Queued if !server.is_silent => {
                server.under_way += 1;
                connection.patient_until = now + GIVE_UP_AFTER;
            }
            Stage::Waiting { .. } if connection.tries_left > 0 => {}
            _ => {
                // Each of its other connections would cost a whole time-out.
                server.is_silent = true;
                self.settle(index);
                return Due::GiveUp;
            }
        }
        connection.tries_left = connection.tries_left.saturating_sub(1);
        connection.stage = Stage::Waiting { until: now + RETRY_AFTER, activated: false };
        Due::Setup
    }
}
