use proptest::prelude::*;
use udpstx::internals::session::rate_table::{MtuOptions, Row};
use udpstx::internals::session::shaper::{Shaper, rate_of};
use udpstx::internals::units::Rate;
use udpstx::internals::wire::dialect::Dialect;
use udpstx::internals::wire::sending_rate::SendingRate;

#[test]
fn every_row_of_the_four_standard_tables_is_reproduced() {
    for (name, jumbo, traditional) in [
        ("jumbo", true, false),
        ("jumbo-traditional", true, true),
        ("no-jumbo", false, false),
        ("no-jumbo-traditional", false, true),
    ] {
        let options = MtuOptions { jumbo, traditional };
        let table = crate::vector(&format!("rate-tables/{name}.csv"));
        assert_eq!(table.lines().count(), 1154);
        for (row, line) in table.lines().skip(1).enumerate() {
            let shaped =
                Shaper::new(Dialect::Rfc9946, options, 9000).shape(options.named_rate(Row(row as u16)));
            let SendingRate { interval1, payload1, burst1, interval2, payload2, burst2, addon2 } = shaped;
            let addon = if addon2 & SendingRate::RANDOM == 0 {
                addon2.to_string()
            } else {
                format!("52-{}", addon2 as u16)
            };
            let mbps = rate_of(&shaped).as_mbps();
            assert_eq!(
                format!(
                    "{row},{interval1},{payload1},{burst1},{interval2},{payload2},{burst2},{addon},{mbps:.2}"
                ),
                line,
                "{name}"
            );
        }
    }
}

#[test]
fn the_search_ladder_goes_on_in_gigabits_to_400() {
    assert_eq!(
        [1, 1000, 1001, 1090, 1091, 1480].map(|row| Row(row).rate()),
        [1, 1000, 1100, 10_000, 11_000, 400_000].map(Rate::mbps)
    );
    assert!((0..=1480).map(Row).all(|row| Row::at_most(row.rate()) == row));
}

#[test]
fn row_0_of_versions_8_and_9_has_no_random_size() {
    let row_0 = |dialect| Shaper::new(dialect, MtuOptions::default(), 1500).shape(Rate(0));
    assert_eq!(
        [Dialect::V8, Dialect::V9].map(row_0).map(|rate| (rate.interval2, rate.addon2)),
        [(1000, 35), (1000, 48)]
    );
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn any_rate_is_shaped_closely_and_within_every_limit(
        exponent in 5.0..11.6f64, mtu in 576..9100u32, jumbo: bool, traditional: bool, standard: bool, full_size: bool,
    ) {
        let shaper = Shaper::new(Dialect::Rfc9946, MtuOptions { jumbo, traditional }, mtu).with_full_size_packets(full_size);
        let shaper = if standard { shaper.for_standard_sender() } else { shaper };
        let rate = Rate(10f64.powf(exponent) as u64).min(shaper.ceiling());
        let shaped = shaper.shape(rate);
        let tolerance = if rate < Rate::mbps(1) { 0.007 } else { 0.004 };
        prop_assert!((rate_of(&shaped).as_mbps() / rate.as_mbps() - 1.0).abs() <= tolerance, "{rate}: {shaped:?}");
        for size in [shaped.payload1, shaped.payload2, shaped.addon2] {
            prop_assert!(size == 0 || (52..=mtu.min(9000) - 28).contains(&size), "{shaped:?}");
        }
        prop_assert!(shaper.permits(&shaped) && (!standard || shaped.burst1.max(shaped.burst2) <= 100), "{shaped:?}");
    }
}
