use udpstx::internals::sim::sweep::{Table, score, score_rough};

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
        ("a limit that is reached late", &[1_006_869, 1_016_643, 2_011_173, 2_011_081, 2_008_883, 2_043_365]),
        ("a late flow whose handshake crossed a full queue", &[2_116_306]),
        ("an old report that divides into a probe's two sizes", &[2_039_117]),
        ("a rate with a burst of packets just below full size", &[2_032_634]),
        ("a narrow hop's loss, which is no policer", &[2_000_379, 2_004_929, 2_016_417, 2_060_403]),
        ("a spell of loss, which is no policer", &[2_011_811, 2_039_073, 2_115_267]),
        ("a policer behind reordering", &[2_005_002, 2_006_369, 2_010_584, 2_017_413]),
        ("a policer beside other loss", &[2_001_155, 2_015_547, 2_044_450, 2_054_852]),
        ("a short queue that the fast search keeps", &[2_009_123, 2_019_133, 2_025_525, 2_092_571]),
        ("a maximum just short of the capacity", &[2_000_157, 2_003_874, 2_018_684, 2_044_918]),
        ("drift beside a busy way back", &[2_022_239, 2_030_070]),
        ("a search too slow to have tried full packets", &[2_017_826, 2_030_670, 2_051_353]),
        ("a fixed rate of which one flow sends nothing", &[2_075_463, 2_120_476]),
        ("a short test that ends at its maximum", &[3_000_522]),
        ("a verification of two sub-intervals under jitter", &[3_008_565]),
        ("a policer that a stock server's fixed rate gives way to", &[3_022_561]),
        ("stray loss at a server's limit", &[5_019_995]),
        ("drift that whole milliseconds round up to a queue", &[5_023_469]),
        ("a few flows crowded out for seconds, which is no narrow hop", &[3_000_654, 7_001_141, 7_006_050]),
        ("two smaller packets a millisecond, which vouch for no full one", &[8_011_143]),
        ("a steady rate's old reports, which divide into a probe's two sizes", &[8_007_772]),
        ("a handful of small packets lost at a fixed rate", &[8_023_307]),
        ("a window in time by jitter, on a path 1% too slow", &[2_016_832, 2_021_904]),
    ];
    for (kind, seeds) in kinds {
        seeds
            .iter()
            .map(|&seed| score(seed))
            .for_each(|score| assert!(score.faults.is_empty(), "{kind}: {score:?}"));
    }
}

#[test]
fn a_radio_links_jitter_is_no_queue_and_its_batches_hide_none() {
    let kinds = [
        ("a fixed rate that the line carries", &[4_000_047, 4_003_088][..]),
        ("a server's limit", &[4_001_514, 4_002_676, 4_005_262]),
        ("a trickle beside a busy way back", &[4_004_162, 4_005_036, 4_005_981]),
        ("steps that hold two batches or three", &[4_000_482, 4_001_580, 4_003_737, 4_004_351]),
    ];
    for (kind, seeds) in kinds {
        for score in seeds.iter().map(|&seed| score_rough(seed)) {
            assert!(score.faults.is_empty(), "{kind}: {score:?}");
        }
    }
}
