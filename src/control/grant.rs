//! The server's answer to an Activation Request: the terms of the test, and the session that runs it.

use std::sync::Arc;

use super::coercion::{coerce_parameters, coerce_workload};
use super::policy::{Policy, Refusal};
use super::requester::Requester;
use crate::capacity::receiver::LoadReceiver;
use crate::capacity::search::{RateControl, Steering};
use crate::capacity::sender::{LEAD_IN, LoadSender};
use crate::mbm::{self, plan::Spec};
use crate::session::Session;
use crate::session::journal::{Journal, Trace};
use crate::session::params::{Algorithm, Terms, TestParams, Workload};
use crate::session::rate_table::MtuOptions;
use crate::session::shaper::Shaper;
use crate::units::{Moment, Rate, WallClock};
use crate::wire::activation::Activation;
use crate::wire::envelope::Side;
use crate::wire::fields::PduBytes;
use crate::wire::frame::Route;
use crate::wire::setup::Membership;

pub struct Grant {
    pub response: PduBytes,
    pub terms: Terms,
    pub membership: Membership,
    pub key_id: Option<u8>,
    pub journal: Arc<Journal>,
    pub session: Box<dyn Session>,
}

impl Grant {
    /// Has a session that receives an RFC 9097 load, and has not yet run, trace its packets.
    pub fn trace_to(&mut self, now: Moment, trace: Arc<Trace>) {
        if !self.terms.sends_load() && !matches!(self.terms.params.workload, Workload::Mbm(_)) {
            let control = RateControl::new(now, &self.terms);
            let receiver = LoadReceiver::new(now, self.terms.clone(), Some(control), self.journal.clone());
            self.session = Box::new(receiver.with_trace(Some(trace), self.membership.index));
        }
    }
}

pub(super) fn decide(
    now: Moment,
    clock: WallClock,
    policy: &Policy,
    requester: &Requester,
    asked: TestParams,
    route: Route,
    reserved: Option<Rate>,
) -> Result<Grant, Refusal> {
    let envelope = requester.envelope.clone();
    let extensions = requester.has_extensions();
    let options = MtuOptions::from_modifiers(requester.request.modifiers);
    let mut params = coerce_parameters(asked, policy, &envelope);
    let sends_load = params.is_sent_by(Side::Server);

    let mut shaper =
        Shaper::new(envelope.dialect, options, route.mtu).with_full_size_packets(policy.full_size_packets);
    if !policy.jumbo {
        shaper = shaper.without_jumbo();
    }
    if !sends_load && !extensions {
        shaper = shaper.for_standard_sender();
    }
    let mut ceiling = policy.limits.max_rate.min(shaper.ceiling()).min(reserved.unwrap_or(Rate::MAX));
    // A Status PDU must be able to count the bytes of a trial interval, and in old dialects of a sub-interval.
    let counted = if envelope.dialect.has_wide_byte_count() { params.trial() } else { params.sub_interval() };
    ceiling = ceiling.min(Rate::of(u32::MAX.into(), counted + params.trial() / 2));
    if !matches!(params.workload, Workload::Search { .. }) {
        ceiling = ceiling.min(policy.limits.max_fixed_rate);
    }
    let may_set_rate = requester.operator || policy.limits.fixed_rates_for_all;
    params.workload =
        coerce_workload(&params, options, ceiling.min(policy.limits.max_fixed_rate), may_set_rate)?;

    let mut mbm = None;
    if let Workload::Mbm(words) = params.workload {
        let spec = Spec::from_words(words).ok_or(Refusal::Parameters)?;
        let largest = route.mtu.min(if policy.jumbo { MtuOptions::JUMBO_PACKET } else { 1500 });
        if !requester.operator {
            return Err(Refusal::NotOperator);
        } else if spec.ip_rate() > ceiling
            || spec.mtu > largest
            || spec.seconds_needed() > params.duration_s.into()
        {
            return Err(Refusal::Parameters);
        }
        params.workload = Workload::Mbm(spec.granted_words(ceiling));
        mbm = Some(spec);
    }

    // Other clients know no name for our search, so they are told what they asked for.
    let algorithm =
        if params.algorithm == Algorithm::Fast && !extensions { asked.algorithm } else { params.algorithm };
    let membership = requester.request.membership;
    let mut response = Activation {
        version: envelope.dialect.version(),
        membership,
        response: Activation::ACCEPTED,
        ..TestParams { algorithm, ..params }.to_activation()
    };

    let terms = Terms {
        envelope,
        params,
        options,
        shaper,
        ceiling,
        ip_overhead: route.ip_overhead,
        tmax: None,
        clock,
        extensions,
    };
    let journal = Journal::growing(&params, sends_load && mbm.is_none());
    let session: Box<dyn Session> = if let Some(spec) = mbm {
        mbm::session(now + LEAD_IN, spec, &terms, membership.ident, journal.clone())
            .ok_or(Refusal::NotOperator)?
    } else if sends_load {
        let steering = Steering::Server(RateControl::new(now, &terms));
        Box::new(LoadSender::new(now + LEAD_IN, terms.clone(), steering, journal.clone()))
    } else {
        let control = RateControl::new(now, &terms);
        // An extension's words hold this place, and tell the client its rate themselves.
        if response.extension == 0 {
            response.sending_rate = shaper.shape(control.rate());
        }
        Box::new(LoadReceiver::new(now, terms.clone(), Some(control), journal.clone()))
    };
    let response = terms.envelope.seal(response, clock.at(now).unix_seconds());
    Ok(Grant { response, terms, membership, key_id: requester.key_id, journal, session })
}
