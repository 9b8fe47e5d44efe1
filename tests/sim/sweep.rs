use udpstx::internals::sim::sweep::{Table, score};

#[test]
fn over_400_drawn_paths_no_result_or_verdict_is_wrong_and_few_are_undetermined() {
    let table = Table((0..400).map(score).collect());
    assert!(table.faulty().count() == 0, "{:#?}", Vec::from_iter(table.faulty()));
    assert!(table.undetermined_share() <= 0.05, "{table}");
    let causes = [
        "queue",
        "policer",
        "random-loss",
        "ce-marks",
        "rate-limit",
        "return-path",
        "sender",
        "sender-port",
        "receiver",
    ];
    for cause in causes {
        assert!(
            table.0.iter().any(|score| score.truth == cause && score.named == cause),
            "no {cause} in {table}"
        );
    }
}
