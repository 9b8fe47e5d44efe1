//! The control phase, at both ends.

use std::net::SocketAddr;

use super::connection::Connection;
use super::network::{CLIENT, SERVER};
use super::stock;
use super::world::{Test, World, server_address};
use crate::control::gate::{Outcome, Request, Standing, Vetted};
use crate::control::handshake::opening::Due;
use crate::control::handshake::{Agreement, Failure, Handshake, Progress};
use crate::result::measurement::FlowRecord;
use crate::result::phases::FlowPlan;
use crate::session::Outlet;
use crate::wire::envelope::Side;
use crate::wire::setup::Membership;

impl World {
    pub(super) fn advance_opening(&mut self, test: usize) {
        let now = self.now;
        for (flow, due) in self.tests[test].opening.as_mut().map_or_else(Vec::new, |opening| opening.due(now))
        {
            let tries = self.tests[test].tries[flow].clone();
            match due {
                Due::Setup => self.send_setup(test, flow),
                Due::Activation => {
                    for index in tries {
                        self.connections[index]
                            .held
                            .take()
                            .map(|request| self.port(index, CLIENT).send(&request));
                    }
                }
                Due::GiveUp => {
                    let handshakes =
                        tries.iter().filter_map(|&index| self.connections[index].handshake.as_ref());
                    let failure =
                        handshakes.map(Handshake::timed_out).next().unwrap_or(Failure::NoSetupResponse);
                    self.settle(test, flow, Err(failure));
                }
            }
        }
    }

    fn send_setup(&mut self, test: usize, flow: usize) {
        let index = self.connections.len();
        let Test { address, ref plans, .. } = self.tests[test];
        let FlowPlan { host: server, mut proposal } = plans[flow].clone();
        proposal.offer_extensions &= self.stock.is_none();
        // A stock server grants it only if it was started with that option too.
        proposal.params.random_payload &= self.stock != Some(Side::Server);
        let membership = Membership { index: flow as u8, count: plans.len() as u8, ident: (test + 1) as u16 };
        let (handshake, setup) =
            Handshake::begin(self.now, self.clock(CLIENT), proposal, membership, self.route(address));
        self.connections.push(Connection {
            address: SocketAddr::new(address, 1024 + (index % 60_000) as u16),
            test,
            flow,
            server,
            ends: Default::default(),
            handshake: Some(handshake),
            held: None,
            admitted: None,
            at_server: None,
        });
        self.tests[test].tries[flow].push(index);
        self.port(index, CLIENT).send(&setup);
    }

    fn settle(&mut self, test: usize, flow: usize, outcome: Result<FlowRecord, Failure>) {
        let test = &mut self.tests[test];
        test.flows[flow] = Some(outcome);
        test.tries[flow].iter().for_each(|&index| self.connections[index].handshake = None);
        test.opening.iter_mut().for_each(|opening| opening.settle(flow));
        test.opening.take_if(|opening| opening.is_over());
    }

    pub(super) fn server_control(&mut self, index: usize, datagram: &[u8]) {
        let Connection { address, server, admitted, .. } = self.connections[index];
        if self.servers[server].is_down {
            return;
        }
        let now = self.now;
        let request = Request { datagram, from: address, now, clock: self.clock(SERVER) };
        let Some(id) = admitted else {
            let outcome = self.gate.vet(request, Standing::Ordinary);
            return self
                .accepted(index, outcome)
                .into_iter()
                .for_each(|setup| self.answer_or_wait(index, setup));
        };
        let route = self.route(address.ip());
        let outcome = self.gate.on_activation(id, request, || Some(route));
        let Some(grant) = self.accepted(index, outcome) else { return };
        let record =
            FlowRecord::new(&grant.terms, server_address(server), address, now, grant.journal.clone());
        self.connections[index].at_server = Some(record);
        let is_stock = self.stock == Some(Side::Server);
        let session = if is_stock { stock::session(now, &grant.terms, grant.journal) } else { grant.session };
        self.launch(index, SERVER, session, grant.terms.params.tos);
        self.port(index, SERVER).send(&grant.response);
    }

    pub(super) fn answer_or_wait(&mut self, index: usize, setup: Vetted) {
        if self.gate.should_wait(&setup, self.now) {
            return self.waiting.push((index, setup));
        }
        let outcome = self.gate.answer(setup, self.now, self.clock(SERVER), |_| Some(1));
        let Some(admitted) = self.accepted(index, outcome) else { return };
        self.connections[index].admitted = Some(admitted.id);
        for reply in admitted.null.into_iter().chain([admitted.response]) {
            self.port(index, SERVER).send(&reply);
        }
    }

    /// Answers what the gate did not accept.
    fn accepted<T>(&mut self, index: usize, outcome: Outcome<T>) -> Option<T> {
        let reply = match outcome {
            Outcome::Accepted(accepted) => return Some(accepted),
            Outcome::Refused { refusal, reply, .. } => {
                self.refusals.push(refusal);
                reply
            }
            Outcome::Dropped { reply, .. } => reply,
        };
        self.port(index, SERVER).send(&reply?);
        None
    }

    pub(super) fn client_control(&mut self, index: usize, datagram: &[u8]) {
        let now = self.now;
        let connection = &mut self.connections[index];
        let Connection { test, flow, .. } = *connection;
        let Some(handshake) = &mut connection.handshake else { return };
        match handshake.receive(now, datagram) {
            Ok(Progress::Waiting) => {}
            Ok(Progress::Activate { request, .. }) => {
                connection.held = Some(request);
                self.tests[test]
                    .opening
                    .iter_mut()
                    .for_each(|opening| opening.answered(flow, now, handshake.round_trip()));
                for other in std::mem::replace(&mut self.tests[test].tries[flow], vec![index]) {
                    self.connections[other].handshake.take_if(|_| other != index);
                }
            }
            Ok(Progress::Ready(agreement)) => self.start_client(index, &agreement),
            Err(failure) => self.settle(test, flow, Err(failure)),
        }
    }

    fn start_client(&mut self, index: usize, agreement: &Agreement) {
        let Connection { address, test, flow, server, .. } = self.connections[index];
        let terms = &agreement.terms;
        let (mut session, journal) = agreement.start(self.now, &self.tests[test].timeline, None);
        if self.stock == Some(Side::Client) && !terms.sends_load() {
            session = stock::session(self.now, terms, journal.clone());
        }
        self.launch(index, CLIENT, session, terms.params.tos);
        let record = FlowRecord::new(terms, address, server_address(server), self.now, journal);
        self.settle(test, flow, Ok(record.of_host(server)));
    }
}
