//! What each security mode turns away at the server's control port.

use std::net::SocketAddr;

use udpstx::internals::control::admission::ConnectionId;
use udpstx::internals::control::gate::{Gate, Outcome, Request, Standing};
use udpstx::internals::control::handshake::{Failure, Handshake, Progress, Proposal};
use udpstx::internals::control::keys::{Key, KeyTable, Lifetime};
use udpstx::internals::control::policy::{Policy, Refusal};
use udpstx::internals::session::params::TestParams;
use udpstx::internals::session::{Datagram, Session};
use udpstx::internals::units::{Moment, SECOND, WallClock, WallTime};
use udpstx::internals::wire::Reject;
use udpstx::internals::wire::activation::Activation;
use udpstx::internals::wire::dialect::Dialect;
use udpstx::internals::wire::envelope::{AuthMode, Envelope, Side};
use udpstx::internals::wire::fields::{Pdu, PduBytes};
use udpstx::internals::wire::frame::Route;
use udpstx::internals::wire::key::Secret;
use udpstx::internals::wire::null::Null;
use udpstx::internals::wire::setup::{Membership, Setup, SetupRefusal};
use udpstx::internals::wire::status::Status;

const TIME: u32 = 1_797_726_639;
const NOW: Moment = Moment(SECOND);
const ROUTE: Route = Route { mtu: 1500, ip_overhead: 28 };
const MEMBER: Membership = Membership { index: 0, count: 1, ident: 0x1234 };
const MODES: [(Dialect, AuthMode); 9] = [
    (Dialect::V8, AuthMode::Control),
    (Dialect::V9, AuthMode::Control),
    (Dialect::V10, AuthMode::Control),
    (Dialect::V11, AuthMode::Control),
    (Dialect::Rfc9946, AuthMode::Control),
    (Dialect::Rfc9946, AuthMode::ControlAndStatus),
    (Dialect::Draft07, AuthMode::Control),
    (Dialect::Draft07, AuthMode::ControlAndStatus),
    (Dialect::Draft07, AuthMode::Encrypted),
];

fn key() -> Key {
    Key::new(0, Secret::new(b"sixteen-byte-key").unwrap())
}

fn wall(offset: i64) -> WallTime {
    WallTime(u64::from(TIME).saturating_add_signed(offset) * SECOND)
}

fn gate(key: Key) -> Gate {
    let mut policy = Policy {
        dialects: MODES.map(|(dialect, _)| dialect).into(),
        keys: KeyTable(vec![key]),
        ..Policy::default()
    };
    policy.limits.tests_per_address = 10;
    Gate::new(policy)
}

fn client(dialect: Dialect, mode: AuthMode, key: Option<Key>, clock_offset: i64) -> (Handshake, PduBytes) {
    let proposal = Proposal { dialect, mode, key, ..Proposal::default() };
    Handshake::begin(NOW, WallClock::new(NOW, wall(clock_offset)), proposal, MEMBER, ROUTE)
}

fn from(source: &str, datagram: &[u8]) -> Request<'static> {
    let from: SocketAddr = source.parse().unwrap();
    Request { datagram: datagram.to_vec().leak(), from, now: NOW, clock: WallClock::new(NOW, wall(0)) }
}

fn request(datagram: &[u8]) -> Request<'static> {
    from("192.0.2.2:5000", datagram)
}

#[track_caller]
fn silently_dropped<T>(outcome: Outcome<T>) -> Reject {
    let Outcome::Dropped { reject, reply: None } = outcome else { panic!("it was not dropped in silence") };
    reject
}

fn with_each_bit_changed(pdu: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..8 * pdu.len()).map(|bit| {
        let mut changed = pdu.to_vec();
        changed[bit / 8] ^= 1 << (bit % 8);
        changed
    })
}

/// A connection that waits for its Activation Request, and that request.
fn set_up(dialect: Dialect, mode: AuthMode) -> (Gate, ConnectionId, Box<PduBytes>) {
    let mut gate = gate(key());
    let (mut client, setup) = client(dialect, mode, Some(key()), 0);
    let Outcome::Accepted(admitted) = gate.on_setup(request(&setup), |_| Some(1)) else {
        panic!("{dialect} {mode:?} was refused")
    };
    let Ok(Progress::Activate { request, .. }) = client.receive(NOW, &admitted.response) else {
        panic!("no activation")
    };
    (gate, admitted.id, request)
}

#[test]
fn keys_are_derived_as_openssl_does_it() {
    let shared = Secret::new(b"recording-key").unwrap();
    let expected = |text| Secret::new(&hex::decode(text).unwrap()).unwrap();
    assert!(
        shared.derive(1, TIME)
            == expected("783999e904c273fa8a5ffbee5c1f67f17e9deceda83b500710e2dae1176f3c7b")
    );
    assert!(
        shared.derive(2, TIME)
            == expected("a5ff346e56439b9f05d88ce930ff50ab470b07dc0d137427067d7c6812707f88")
    );
    assert_eq!(format!("{shared:?}"), "Secret(..)");
}

#[test]
fn mode_3_matches_bytes_made_with_openssl() {
    fn check<P: Pdu + PartialEq + std::fmt::Debug>(name: &str, pdu: P) {
        let text = crate::vector("draft07-mode3.txt");
        let expected = text.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim();
        let envelope =
            Envelope::keyed(Dialect::Draft07, Side::Client, AuthMode::Encrypted, 7, &key().secret, TIME);
        assert_eq!(hex::encode(&*envelope.seal(pdu, TIME)), expected, "{name}");
        assert_eq!(envelope.open(&hex::decode(expected).unwrap(), TIME), Ok(pdu), "{name}");
    }
    let version = 20;
    let membership = MEMBER;
    check(
        "setup",
        Setup { version, membership, command: 1, max_bandwidth: 100, modifiers: 1, ..Setup::default() },
    );
    check("null", Null { version, membership, command: 1 });
    check("activation", Activation { version, membership, ..TestParams::default().to_activation() });
    check(
        "status",
        Status {
            sequence: 9,
            trial_us: 50_000,
            trial_datagrams: 100,
            trial_bytes: 122_200,
            ..Status::default()
        },
    );
}

#[test]
fn any_changed_bit_of_a_setup_request_gets_silence() {
    for (dialect, mode) in MODES {
        let mut gate = gate(key());
        let (_, setup) = client(dialect, mode, Some(key()), 0);
        for changed in with_each_bit_changed(&setup) {
            silently_dropped(gate.on_setup(request(&changed), |_| Some(1)));
        }
        assert!(matches!(gate.on_setup(request(&setup), |_| Some(1)), Outcome::Accepted(_)));
    }
}

#[test]
fn a_wrong_unknown_expired_or_future_key_gets_silence() {
    for (dialect, mode) in MODES {
        let setup = client(dialect, mode, Some(key()), 0).1;
        let against = |key| silently_dropped(gate(key).on_setup(request(&setup), |_| Some(1)));
        assert_eq!(against(Key::new(0, Secret::new(b"sixteen-byte-kez").unwrap())), Reject::Digest);
        assert_eq!(against(Key { id: 1, ..key() }), Reject::UnknownKey);
        assert_eq!(
            against(Key { accept: Lifetime { start: None, end: Some(wall(0)) }, ..key() }),
            Reject::UnknownKey
        );
        assert_eq!(
            against(Key { accept: Lifetime { start: Some(wall(1)), end: None }, ..key() }),
            Reject::UnknownKey
        );
    }
}

#[test]
fn a_time_outside_the_window_is_refused_and_the_client_learns_why() {
    for (dialect, mode) in MODES {
        let window = if dialect == Dialect::Rfc9946 { 5 } else { 150 };
        for sign in [-1, 1] {
            let at_the_edge = client(dialect, mode, Some(key()), sign * window).1;
            assert!(matches!(gate(key()).on_setup(request(&at_the_edge), |_| Some(1)), Outcome::Accepted(_)));

            let (mut client, setup) = client(dialect, mode, Some(key()), sign * (window + 1));
            let Outcome::Refused { refusal: Refusal::Clock, reply: Some(reply), .. } =
                gate(key()).on_setup(request(&setup), |_| Some(1))
            else {
                panic!("{dialect} {mode:?} took a stale time")
            };
            let code = SetupRefusal::AuthTime as u8;
            let refused = Failure::SetupRefused { code, version: dialect.version(), unsigned: false };
            let expected =
                if dialect.is_legacy() { refused } else { Failure::ClockSkew((-sign * (window + 1)) as i32) };
            assert_eq!(client.receive(NOW, &reply).err(), Some(expected));
        }
    }
}

#[test]
fn a_replayed_setup_request_gets_silence_for_as_long_as_its_time_is_good() {
    for (dialect, mode) in MODES {
        let window = i64::from(dialect.time_window());
        let mut gate = gate(key());
        let (_, setup) = client(dialect, mode, Some(key()), window);
        assert!(matches!(gate.on_setup(request(&setup), |_| Some(1)), Outcome::Accepted(_)));
        let last_moment = Request { now: NOW + 2 * window as u64 * SECOND, ..request(&setup) };
        gate.expire(last_moment.now);
        assert_eq!(silently_dropped(gate.on_setup(last_moment, |_| Some(1))), Reject::Replay);

        // Two honest clients of versions 8 and 9 send the very same bytes.
        let elsewhere = gate.on_setup(from("192.0.2.3:5000", &setup), |_| Some(1));
        assert_eq!(matches!(elsewhere, Outcome::Accepted(_)), dialect <= Dialect::V9, "{dialect}");
    }
}

#[test]
fn an_activation_request_is_taken_once_unchanged_in_time_and_from_the_same_address() {
    for (dialect, mode) in MODES {
        let (mut gate, id, activation) = set_up(dialect, mode);
        if !dialect.is_legacy() {
            for changed in with_each_bit_changed(&activation) {
                silently_dropped(gate.on_activation(id, request(&changed), || Some(ROUTE)));
            }
            let late = Request { now: NOW + 151 * SECOND, ..request(&activation) };
            assert_eq!(silently_dropped(gate.on_activation(id, late, || Some(ROUTE))), Reject::StaleTime);
        }
        let stranger = from("192.0.2.3:5000", &activation);
        assert_eq!(silently_dropped(gate.on_activation(id, stranger, || Some(ROUTE))), Reject::Foreign);
        let through_a_nat = from("192.0.2.2:6000", &activation);
        assert!(matches!(gate.on_activation(id, through_a_nat, || Some(ROUTE)), Outcome::Accepted(_)));
        assert_eq!(silently_dropped(gate.on_activation(id, through_a_nat, || Some(ROUTE))), Reject::Replay);
    }
}

#[test]
fn modes_2_and_3_take_no_changed_foreign_stale_or_repeated_status_pdu() {
    for (dialect, mode) in MODES.into_iter().filter(|&(_, mode)| mode > AuthMode::Control) {
        let (mut gate, id, activation) = set_up(dialect, mode);
        let Outcome::Accepted(mut grant) = gate.on_activation(id, request(&activation), || Some(ROUTE))
        else {
            panic!("refused")
        };
        let offer = |session: &mut dyn Session, payload: &[u8]| {
            session
                .receive(&Datagram {
                    payload,
                    len: payload.len() as u32,
                    arrived: NOW,
                    coarse: false,
                    ecn: 0,
                    dscp: None,
                    dropped_before: 0,
                })
                .map(drop)
        };
        let sealed = |secret: &[u8], sequence, time| {
            let envelope =
                Envelope::keyed(dialect, Side::Client, mode, 0, &Secret::new(secret).unwrap(), TIME);
            envelope.seal(Status { sequence, ..Status::default() }, time)
        };
        let session = grant.session.as_mut();
        let good = sealed(b"sixteen-byte-key", 1, TIME);
        assert!(with_each_bit_changed(&good).all(|changed| offer(session, &changed).is_err()));
        assert_eq!(offer(session, &sealed(b"sixteen-byte-kez", 1, TIME)), Err(Reject::Digest));
        assert_eq!(offer(session, &sealed(b"sixteen-byte-key", 1, TIME - 151)), Err(Reject::StaleTime));
        assert_eq!(
            offer(session, &sealed(b"sixteen-byte-key", 200, TIME)),
            Err(Reject::Replay),
            "from an earlier test"
        );
        assert_eq!(offer(session, &good), Ok(()));
        assert_eq!(offer(session, &good), Err(Reject::Replay));
    }
}

#[test]
fn a_client_takes_no_changed_setup_response() {
    for (dialect, mode) in MODES.into_iter().filter(|(dialect, _)| !dialect.is_legacy()) {
        let (mut client, setup) = client(dialect, mode, Some(key()), 0);
        let Outcome::Accepted(admitted) = gate(key()).on_setup(request(&setup), |_| Some(1)) else {
            panic!("refused")
        };
        assert!(
            with_each_bit_changed(&admitted.response)
                .all(|changed| matches!(client.receive(NOW, &changed), Ok(Progress::Waiting)))
        );
    }
}

#[test]
fn a_mode_below_the_keys_lowest_is_refused() {
    let mut gate = gate(Key { min_mode: AuthMode::ControlAndStatus, ..key() });
    let setup = |mode| client(Dialect::Rfc9946, mode, Some(key()), 0).1;
    assert!(matches!(
        gate.on_setup(request(&setup(AuthMode::Control)), |_| Some(1)),
        Outcome::Refused { refusal: Refusal::AuthMode, .. }
    ));
    assert!(matches!(
        gate.on_setup(request(&setup(AuthMode::ControlAndStatus)), |_| Some(1)),
        Outcome::Accepted(_)
    ));
}

#[test]
fn keyed_and_open_ends_do_not_mix_and_only_troubleshooting_says_so() {
    let open_setup = client(Dialect::Rfc9946, AuthMode::Open, None, 0).1;
    let keyed_setup = client(Dialect::Rfc9946, AuthMode::Control, Some(key()), 0).1;
    for (mut gate, setup, code) in
        [(gate(key()), open_setup, 5), (Gate::new(Policy::default()), keyed_setup, 4)]
    {
        assert_eq!(silently_dropped(gate.on_setup(request(&setup), |_| Some(1))), Reject::AuthMode);
        gate.policy.troubleshooting = true;
        let Outcome::Dropped { reply: Some(reply), .. } = gate.on_setup(request(&setup), |_| Some(1)) else {
            panic!("no reply")
        };
        assert_eq!(Setup::decode(Dialect::Rfc9946, &reply).unwrap().response, code);
        silently_dropped(gate.on_setup(request(&reply), |_| Some(1)));
    }
}

#[test]
fn without_keys_an_unproven_address_gets_one_reply_of_the_requests_size() {
    let mut gate = Gate::new(Policy::default());
    let setup = client(Dialect::Rfc9946, AuthMode::Open, None, 0).1;
    let Outcome::Accepted(admitted) = gate.on_setup(request(&setup), |_| Some(1)) else { panic!("refused") };
    assert_eq!((admitted.response.len(), admitted.null), (setup.len(), None));
    assert!(matches!(
        gate.on_setup(request(&setup), |_| None),
        Outcome::Refused { refusal: Refusal::NoPort, reply: None, .. }
    ));
}

fn is_accepted(gate: &mut Gate, source: &str, setup: &[u8]) -> bool {
    matches!(gate.on_setup(from(source, setup), |_| Some(1)), Outcome::Accepted(_))
}

#[test]
fn forged_requests_in_an_honest_clients_name_give_way_to_its_own() {
    let mut gate = Gate::new(Policy::default());
    let (mut honest, setup) = client(Dialect::Rfc9946, AuthMode::Open, None, 0);
    let forge = |gate: &mut Gate, count| (0..count).all(|_| is_accepted(gate, "192.0.2.2:1", &setup));
    assert!(forge(&mut gate, 500));
    let Outcome::Accepted(admitted) = gate.on_setup(request(&setup), |_| Some(1)) else { panic!("refused") };
    assert!(forge(&mut gate, 60) && gate.census().pending == 64 && gate.expire(NOW).len() == 497);
    let Ok(Progress::Activate { request: activation, .. }) = honest.receive(NOW, &admitted.response) else {
        panic!("no activation")
    };
    assert!(matches!(
        gate.on_activation(admitted.id, request(&activation), || Some(ROUTE)),
        Outcome::Accepted(_)
    ));
}

#[test]
fn requests_without_a_key_use_up_neither_the_rate_nor_the_places_of_those_with_one() {
    let mut gate = gate(key());
    gate.policy.serve_keyless = true;
    gate.policy.limits.max_connections = 10;
    let keyless = client(Dialect::Rfc9946, AuthMode::Open, None, 0).1;
    let sources = (0..5000).map(|host| format!("[2001:db8::{host:x}]:1"));
    assert_eq!(sources.filter(|source| is_accepted(&mut gate, source, &keyless)).count(), 10);
    assert!(is_accepted(
        &mut gate,
        "192.0.2.2:1",
        &client(Dialect::Rfc9946, AuthMode::Control, Some(key()), 0).1
    ));
}

#[test]
fn suspects_leave_half_of_the_burst_of_setups_to_others() {
    let mut gate = Gate::new(Policy::default());
    let setup = request(&client(Dialect::Rfc9946, AuthMode::Open, None, 0).1);
    let vetted = [Standing::Suspect, Standing::Ordinary].map(|standing| {
        (0..2000).filter(|_| matches!(gate.vet(setup, standing), Outcome::Accepted(_))).count()
    });
    assert_eq!(vetted, [500, 500]);
}

#[test]
fn keys_rotate_by_their_lifetimes() {
    let old = Key { send: Lifetime { start: None, end: Some(wall(20)) }, ..key() };
    let new = Key { id: 1, send: Lifetime { start: Some(wall(10)), end: Some(wall(30)) }, ..key() };
    let table = KeyTable(vec![old, new]);
    assert_eq!(
        [9, 10, 29, 30].map(|time| table.for_sending(wall(time)).map(|key| key.id)),
        [Some(0), Some(1), Some(1), None]
    );
}
