//! What must hold for any input to each decoder. The property tests and the fuzz targets both call these.

use std::fmt::Debug;
use std::path::Path;

use etherparse::{SlicedPacket, TransportSlice};
use strum::VariantArray;
use udpstx::internals::config::text::Text;
use udpstx::internals::config::{ServerConfig, keys};
use udpstx::internals::control::gate::{Gate, Outcome, Request};
use udpstx::internals::control::handshake::{Agreement, Handshake, Progress, Proposal};
use udpstx::internals::control::policy::Policy;
use udpstx::internals::session::params::{Direction, TestParams};
use udpstx::internals::session::timeline::Timeline;
use udpstx::internals::session::{Datagram, Now, Outlet, Session};
use udpstx::internals::sys::summing::checksum_sum;
use udpstx::internals::units::{MILLI, Moment, SECOND, WallClock};
use udpstx::internals::wire::activation::Activation;
use udpstx::internals::wire::checksum;
use udpstx::internals::wire::dialect::Dialect;
use udpstx::internals::wire::envelope::{AuthMode, Envelope, Side};
use udpstx::internals::wire::fields::{Pdu, PduBytes};
use udpstx::internals::wire::frame::{self, Route};
use udpstx::internals::wire::key::Secret;
use udpstx::internals::wire::load::{Load, LoadBurst, LoadStyle, merged_segment_len};
use udpstx::internals::wire::mbm::{Ack, Evidence, Signed};
use udpstx::internals::wire::null::Null;
use udpstx::internals::wire::setup::{Membership, Setup};
use udpstx::internals::wire::status::Status;

const ROUTE: Route = Route { mtu: 1500, ip_overhead: 28 };
const START: Moment = Moment(SECOND);

fn secret() -> Secret {
    Secret::new(b"sixteen-byte-key").unwrap()
}

/// What decodes must encode to the same message, and what we did not sign must not open.
fn round_trip<P: Pdu + PartialEq + Debug>(bytes: &[u8]) {
    for &dialect in Dialect::VARIANTS {
        let Ok(pdu) = P::decode(dialect, bytes) else { continue };
        assert_eq!(P::decode(dialect, &pdu.encode(dialect)), Ok(pdu));
        if !dialect.is_legacy() {
            let envelope =
                Envelope::keyed(dialect, Side::Server, AuthMode::highest(dialect), 0, &secret(), 0);
            assert!(envelope.authenticate::<P>(bytes, 0).is_err());
        }
    }
}

fn open_gate() -> Gate {
    let mut policy =
        Policy { dialects: Dialect::VARIANTS.into(), troubleshooting: true, ecn: true, ..Policy::default() };
    policy.limits.fixed_rates_for_all = true;
    Gate::new(policy)
}

fn request(datagram: &[u8]) -> Request<'_> {
    Request { datagram, from: "192.0.2.2:5000".parse().unwrap(), now: START, clock: WallClock::default() }
}

fn begin(direction: Direction) -> (Handshake, PduBytes) {
    let proposal =
        Proposal { params: TestParams { direction, ..TestParams::default() }, ..Proposal::default() };
    Handshake::begin(
        START,
        WallClock::default(),
        proposal,
        Membership { index: 0, count: 1, ident: 1 },
        ROUTE,
    )
}

/// Takes everything, and checks that it would fit the route.
struct Sink;

impl Outlet for Sink {
    fn send_loads(&mut self, burst: &LoadBurst) -> u32 {
        assert!(burst.payload_len() as u32 + ROUTE.ip_overhead <= ROUTE.mtu);
        burst.count
    }

    fn send(&mut self, _pdu: &[u8]) -> bool {
        true
    }
}

/// Feeds a session, 40 ms apart. Whatever came, it must end once nothing more does.
fn exercise<'a>(session: &mut dyn Session, datagrams: impl Iterator<Item = &'a [u8]>) {
    let mut poll = |payload: Option<&[u8]>, time: Moment| {
        if let Some(payload) = payload {
            let _ = session.receive(&Datagram {
                payload,
                len: payload.len() as u32,
                arrived: time,
                coarse: false,
                ecn: 0,
                dscp: None,
                dropped_before: 0,
            });
        }
        session.poll(Now::at(time), &mut Sink).is_some()
    };
    let mut time = START;
    for payload in datagrams.map(Some).chain([None]) {
        time += 40 * MILLI;
        if !poll(payload, time) {
            return;
        }
    }
    assert!(!poll(None, time + 4 * SECOND));
}

/// A handshake in which `tamper` may replace the Activation Request and the Response.
fn handshake(direction: Direction, tamper: Option<&[u8]>) -> (Option<Box<dyn Session>>, Option<Agreement>) {
    let mut gate = open_gate();
    let (mut client, setup) = begin(direction);
    let Outcome::Accepted(admitted) = gate.on_setup(request(&setup), |_| Some(1)) else { panic!("refused") };
    let Ok(Progress::Activate { request: activation, .. }) = client.receive(START, &admitted.response) else {
        panic!("not activated")
    };
    let grant = match gate.on_activation(admitted.id, request(tamper.unwrap_or(&activation)), || Some(ROUTE))
    {
        Outcome::Accepted(grant) => Some(grant),
        _ => None,
    };
    let response = tamper.or(grant.as_ref().map(|grant| &*grant.response)).unwrap();
    let agreement = if let Ok(Progress::Ready(agreement)) = client.receive(START, response) {
        Some(*agreement)
    } else {
        None
    };
    (grant.map(|grant| grant.session), agreement)
}

/// Both ends of both directions.
fn exercise_all<'a>(tamper: Option<&[u8]>, datagrams: impl Iterator<Item = &'a [u8]> + Clone) {
    for direction in [Direction::Downstream, Direction::Upstream] {
        let (server, client) = handshake(direction, tamper);
        for mut session in server
            .into_iter()
            .chain(client.map(|agreement| agreement.start(START, &Timeline::new(2), None).0))
        {
            exercise(session.as_mut(), datagrams.clone());
        }
    }
}

pub fn setup(bytes: &[u8]) {
    round_trip::<Setup>(bytes);
    let reply = match open_gate().on_setup(request(bytes), |_| Some(1)) {
        Outcome::Accepted(admitted) => Some(admitted.response),
        Outcome::Refused { reply, .. } | Outcome::Dropped { reply, .. } => reply,
    };
    assert!(reply.is_none_or(|reply| reply.len() <= bytes.len()));
    let _ = begin(Direction::Downstream).0.receive(START, bytes);
}

pub fn null(bytes: &[u8]) {
    round_trip::<Null>(bytes);
}

pub fn activation(bytes: &[u8]) {
    round_trip::<Activation>(bytes);
    exercise_all(Some(bytes), std::iter::empty());
}

pub fn status(bytes: &[u8]) {
    round_trip::<Status>(bytes);
    exercise_all(None, bytes.chunks(204));
}

pub fn load(bytes: &[u8]) {
    for &dialect in Dialect::VARIANTS {
        if let Some(plain) = Load::decode_plain(bytes) {
            assert_eq!(
                Load::decode(dialect, bytes).map(|load| Load { response_delay: 0, ..load }),
                Ok(plain)
            );
        }
        if let Ok(load) = Load::decode(dialect, bytes) {
            assert_eq!(
                Load::decode(dialect, &LoadBurst::new(&load, 1, LoadStyle::default()).header(0)),
                Ok(load)
            );
        }
    }
    assert!(merged_segment_len(bytes).is_none_or(|len| (1..bytes.len()).contains(&len)));
    exercise_all(None, bytes.chunks(32));
}

pub fn mbm(bytes: &[u8]) {
    fn check<P: Signed + PartialEq + Debug>(bytes: &[u8]) {
        assert!(P::open(bytes, &secret()).is_err());
        let mut signed = [&P::ID.to_be_bytes(), bytes].concat();
        signed.resize(P::LEN - 16, 0);
        signed.extend(&secret().digest(&[&signed])[..16]);
        let pdu = P::open(&signed, &secret()).unwrap();
        assert_eq!(P::open(&pdu.seal(&secret()), &secret()), Ok(pdu));
    }
    check::<Ack>(bytes);
    check::<Evidence>(bytes);
}

/// Whatever the fast parser takes, etherparse must read the same way.
pub fn frame(bytes: &[u8]) {
    assert_eq!(frame::parse(bytes, checksum_sum), frame::parse(bytes, checksum::sum));
    let Ok(ours) = frame::parse(bytes, checksum_sum) else { return };
    let Ok(SlicedPacket { transport: Some(TransportSlice::Udp(theirs)), .. }) =
        SlicedPacket::from_ethernet(bytes)
    else {
        panic!("etherparse finds no UDP here")
    };
    assert_eq!(ours.payload, theirs.payload());
}

pub fn config(bytes: &[u8]) {
    let text = Text::decode(Path::new("file"), bytes);
    let errors = ServerConfig::parse(&text).err().into_iter().chain(keys::parse_key_file(&text).err());
    for line in errors.filter_map(|error| error.line) {
        assert!((1..=text.content.lines().count() + 1).contains(&line));
    }
}
