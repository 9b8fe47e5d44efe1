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

#[test]
fn paths_that_are_rare_in_the_sweep_and_easy_to_misjudge_are_right() {
    let kinds = [
        ("a lost Activation Response, whose test stands in the retry's way", &[1_001_576][..]),
        ("a receiver's drops among packets that overtake each other", &[1_005_708]),
        ("jitter in a trickle", &[1_001_906, 1_003_796, 1_013_950, 1_018_793]),
        ("a bucket that runs dry late", &[1_001_429, 1_007_439, 1_018_634]),
        ("a policer behind batching", &[1_006_089, 1_012_360, 1_015_653, 1_017_364]),
        ("loss before the packets were made to fit", &[1_002_159, 1_004_085, 1_007_729, 1_011_415]),
        ("a limit that is reached late", &[1_006_869, 1_016_643]),
    ];
    for (kind, seeds) in kinds {
        seeds
            .iter()
            .map(|&seed| score(seed))
            .for_each(|score| assert!(score.faults.is_empty(), "{kind}: {score:?}"));
    }
}
