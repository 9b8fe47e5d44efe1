use std::fs::File;
use std::process::Stdio;

use crate::support::process::finish;
use crate::support::{UDPSTX, now};
use crate::{here, serve, silent};

#[test]
fn a_wrong_option_is_named_with_its_range_before_any_packet_is_sent() {
    let (socket, address) = silent();
    for (arguments, words) in [
        ("client HOST --duration 0", "--duration <SECONDS>': must be a whole number from 1 to 3600 s"),
        ("client HOST --duration 1.5", "from 1 to 3600 s"),
        ("client HOST --rate 500G", "--rate <MBPS>': must be from 0.1 to 400000 Mbps"),
        ("client HOST --rate -5", "from 0.1 to 400000 Mbps"),
        ("client HOST --flows 0", "1..=4096"),
        ("client HOST --up --down", "'--up' cannot be used with '--down'"),
        ("client HOST --rate 5 --verify", "cannot be used with '--verify'"),
        ("client HOST --flows 2 --min-flows 3", "--min-flows must be from 1 to 2"),
        ("client HOST --duration 1 --sub-interval 2s", "--sub-interval must be from 100 to 1000 ms"),
        ("client HOST --low-thresh 100", "--low-thresh must be from 1 ms to --upper-thresh"),
        ("client HOST --auth-mode 3", "--auth-mode must be 0 to 2 with --protocol rfc9946"),
        ("client HOST --protocol v8 --algorithm C", "--protocol v8 cannot express --algorithm C"),
        ("client HOST --ecn 1 --auth-mode 2", "--ecn needs --auth-mode 0 or 1"),
        ("client HOST --datapath xdp", "--datapath xdp needs --interface"),
        ("client HOST --key-file /nonexistent", "/nonexistent: cannot be read"),
        ("client 127.0.0.1:99999", "must be 1 to 65535"),
        ("mbm run HOST --rate 0 --rtt 50", "from 0.1 to 400000 Mbps"),
        ("mbm run HOST --rate 2.5 --rtt -1", "from 1 to 2000 ms"),
        ("mbm run HOST --rate 1000 --rtt 50", "paced needs 707 s"),
        ("mbm run HOST --rate 100G --rtt 100", "hours to test"),
        ("mbm run HOST --rate 0.1 --rtt 1", "too short to test"),
        ("server", "the server has no key"),
        ("server --no-auth --datapath xdp", "needs an interface"),
    ] {
        let refused = here().udpstx(&arguments.replace("HOST", &address));
        assert!(refused.status == Some(2) && refused.stderr.contains(words), "{arguments}: {refused:?}");
    }
    assert!(socket.recv(&mut [0; 99]).is_err());
}

#[test]
fn without_an_answer_the_client_names_the_step_and_the_likely_causes() {
    let (_socket, address) = silent();
    let began = now();
    let failed = here().start_test(&address).finish();
    assert!(now() - began >= 3.0);
    assert!(
        ["Setup Request", "key", "clock", "firewall"].iter().all(|word| failed.stderr.contains(word)),
        "{failed:?}"
    );
    assert_eq!(
        (failed.status, &failed.json()["ErrorStatus"], &failed.json()["Context"]["Valid"]),
        (Some(3), &200.into(), &false.into())
    );
}

#[test]
fn a_refusal_is_explained_at_both_ends() {
    let (server, address) = serve("");
    let subscriber = here().udpstx(&format!("client {address} --key-id 1 --rate 5"));
    assert!(
        subscriber.status == Some(4) && subscriber.stderr.contains("need an operator key"),
        "{subscriber:?}"
    );
    server.wait_for_log("operator = true");

    let old = here().udpstx(&format!("client {address} --protocol v10"));
    assert!(old.status == Some(4) && old.stderr.contains("protocol version 20"), "{old:?}");
    server.wait_for_log(r#"not in server.protocols; add \"v10\" to admit it"#);
    assert_eq!(server.status()["refusals"]["version"], 1);
}

#[test]
fn a_search_whose_verification_is_refused_keeps_its_result() {
    let (_server, address) = serve("[limits]\nmax_rate_mbps = 5");
    let finished = here().start_test(&format!("{address} --key-id 1 --duration 1 --verify")).finish();
    assert!(finished.status == Some(4) && finished.stderr.contains("could not be verified"), "{finished:?}");
    assert_eq!(finished.json()["Output"]["Status"], "Complete");
}

#[test]
fn a_closed_pipe_or_a_full_disk_gives_a_message_and_no_panic() {
    let (_server, address) = serve("[limits]\ntests_per_address = 9");
    let full = || Stdio::from(File::create("/dev/full").unwrap());
    let closed = || Stdio::from(std::io::pipe().unwrap().1);
    let client = format!("client {address} --rate 1 --duration 1");
    for (arguments, stdout, words) in [
        (client.clone(), closed(), "standard output: Broken pipe"),
        (format!("{client} --format json"), full(), "standard output: No space left"),
        (format!("{client} --format csv"), closed(), "standard output: Broken pipe"),
        (format!("{client} --html /dev/full"), Stdio::null(), "--html page: No space left"),
        (format!("{client} --trace /dev/full"), Stdio::null(), "/dev/full: No space left"),
        ("keygen".to_owned(), full(), "No space left"),
        ("mbm plan --rate 5 --rtt 50".to_owned(), closed(), "Broken pipe"),
    ] {
        let failed = finish(here().command(&format!("{UDPSTX} {arguments}")).stdout(stdout));
        assert!(failed.status == Some(1) && failed.stderr.contains(words), "{arguments}: {failed:?}");
    }
}
