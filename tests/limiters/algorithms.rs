//! What sets each algorithm apart.

use tower_weir::Reason;

use crate::support::{Bench, NANOSECOND, at_once, ms, secs};

#[test]
fn a_token_bucket_refills_one_token_at_a_time() {
    let bench = Bench::new("10/s burst=20");
    assert_eq!(bench.passes(30), 20);
    bench.clock.advance(ms(350));
    assert_eq!(bench.passes(30), 3);
    bench.clock.advance(ms(50));
    assert_eq!(bench.passes(30), 1);
}

#[test]
fn a_cost_is_charged_whole_or_not_at_all() {
    let bench = Bench::new("10/s");
    assert_eq!(bench.take(7), Ok(()));
    assert_eq!(bench.take(5).unwrap_err().retry_after(), Some(ms(200)));
    assert_eq!(bench.take(3), Ok(()));
}

#[test]
fn a_leaky_bucket_spaces_its_queue_evenly_and_refuses_the_rest_however_patient() {
    let bench = Bench::new("10/min queue=3");
    assert_eq!(bench.delays(5), [Some(0), Some(6_000), Some(12_000), Some(18_000), None]);
    assert_eq!(at_once(bench.limiter.acquire("alice")).unwrap_err().reason(), Reason::OverQuota);
    bench.clock.advance(secs(6));
    assert_eq!(bench.delays(2), [Some(18_000), None]);
}

#[test]
fn a_burst_passes_at_once_before_its_queue_fills() {
    let bench = Bench::new("5/s burst=3 queue=2");
    assert_eq!(bench.delays(6), [Some(0), Some(0), Some(0), Some(200), Some(400), None]);
}

#[test]
fn under_pay_later_a_large_request_passes_and_the_next_waits_for_it() {
    let bench = Bench::new("2/s pay-later");
    assert_eq!(bench.take(12), Ok(()));
    assert_eq!(bench.delays(2), [Some(5_000), Some(5_500)]);
}

#[test]
fn a_warm_up_starts_three_times_slower_and_does_so_again_after_a_rest() {
    let bench = Bench::new("100/s warm-up=4s");
    for _ in 0..2 {
        let delays: Vec<_> = bench.delays(302).into_iter().flatten().collect();
        assert_eq!(delays[1], 29);
        assert_eq!(delays[200], 4_000);
        assert_eq!(delays[301] - delays[300], 10);
        bench.clock.advance(secs(10));
    }
}

#[test]
fn around_the_end_of_a_window_a_counter_passes_twice_its_count_and_a_sliding_window_does_not() {
    for (text, expected) in
        [("100/min fixed", 200), ("100/min calendar", 200), ("100/min sliding", 101)]
    {
        let bench = Bench::new(text);
        let mut passed = bench.passes(1);
        bench.clock.advance(secs(59));
        passed += bench.passes(99);
        bench.clock.advance(secs(1));
        assert_eq!(passed + bench.passes(100), expected, "{text}");
    }
}

#[test]
fn a_fixed_window_opens_at_the_first_request_and_a_calendar_window_on_the_clock() {
    let hour = 3_600;
    for (text, wait) in [
        ("2/day fixed", 24 * hour),
        ("2/day calendar", 19 * hour),
        ("2/day calendar offset=16h", 11 * hour),
        ("2/day calendar offset=2h", 21 * hour),
    ] {
        let bench = Bench::new(text);
        bench.clock.advance(secs(5 * hour));
        assert_eq!(bench.passes(3), 2, "{text}");
        bench.clock.advance(secs(wait) - NANOSECOND);
        assert_eq!(bench.passes(3), 0, "{text}");
        bench.clock.advance(NANOSECOND);
        assert_eq!(bench.passes(3), 2, "{text}");
    }
}

#[test]
fn each_grant_leaves_a_sliding_window_one_period_after_it_was_made() {
    let bench = Bench::new("6/min sliding");
    for cost in [1, 2, 3] {
        assert_eq!(bench.take(cost), Ok(()));
        bench.clock.advance(secs(10));
    }
    let waits = [1, 2, 3, 4, 6].map(|cost| bench.take(cost).unwrap_err().retry_after().unwrap());
    assert_eq!(waits, [30, 40, 40, 50, 50].map(secs));
}

#[test]
fn waiters_fill_one_window_after_another() {
    for text in ["2/s fixed", "2/s calendar", "2/s sliding"] {
        let delays = Bench::new(text).delays(5);
        assert_eq!(delays, [0, 0, 1_000, 1_000, 2_000].map(Some), "{text}");
    }
}

#[test]
fn a_small_cost_does_not_overtake_a_large_one_that_waits() {
    for text in ["5/s", "5/s fixed", "5/s calendar", "5/s sliding"] {
        let bench = Bench::new(text);
        assert_eq!(bench.take(3), Ok(()));
        let large = bench.reserve(4).unwrap();
        assert_eq!(bench.remaining(), 0, "{text}");
        assert!(bench.reserve(1).unwrap().delay() >= large.delay(), "{text}");
    }
}
