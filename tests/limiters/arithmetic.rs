//! What holds for every algorithm: no token is lost or invented, whatever the numbers.

use std::time::Duration;

use tower_weir::{Quota, Reason};

use crate::support::{Bench, COUNTING, EVERY_ALGORITHM, NANOSECOND, at_once, ms, quota, secs};

#[test]
fn a_key_that_was_idle_for_an_hour_has_what_a_new_key_has() {
    for (text, capacity) in EVERY_ALGORITHM.into_iter().zip([10, 5, 1, 3, 11, 1, 10, 10, 10]) {
        let bench = Bench::new(text);
        assert_eq!(quota(text).capacity(), capacity, "{text}");
        assert_eq!(bench.passes(20), capacity, "{text}, new");
        bench.clock.advance(secs(3600));
        assert_eq!(bench.passes(20), capacity, "{text}, after the rest");
    }
}

#[test]
fn refusals_do_not_put_the_refill_off() {
    // A calendar window opens on the second, so it does not have to wait for the next request.
    for (text, expected) in
        [("1/s burst=1", 10), ("1/s fixed", 10), ("1/s sliding", 10), ("1/s calendar", 12)]
    {
        let bench = Bench::new(text);
        assert_eq!(ask_every(&bench, ms(300), 40), expected, "{text}");
    }
}

#[test]
fn a_caller_who_comes_back_after_the_stated_wait_gets_in_and_not_a_nanosecond_sooner() {
    for text in EVERY_ALGORITHM.map(|text| text.replace("10/s", "7/s")) {
        let bench = Bench::new(&text);
        for _ in 0..30 {
            bench.passes(20);
            let refusal = bench.take(1).unwrap_err();
            assert_eq!(refusal.reason(), Reason::OverQuota, "{text}");
            bench.clock.advance(refusal.retry_after().unwrap() - NANOSECOND);
            assert_eq!(bench.take(1).unwrap_err().retry_after(), Some(NANOSECOND), "{text}");
            bench.clock.advance(NANOSECOND);
            assert_eq!(bench.take(1), Ok(()), "{text}");
        }
    }
}

#[test]
fn three_a_second_asked_every_millisecond_admits_three_thousand_in_a_thousand_seconds() {
    let bench = Bench::new("3/s");
    assert_eq!(bench.passes(10), 3);
    assert_eq!(ask_every(&bench, ms(1), 1_000_001), 3_000);
}

#[test]
fn thirds_of_a_second_add_up_under_every_algorithm() {
    for algorithm in ["pay-later", "fixed", "calendar", "sliding"] {
        let bench = Bench::new(&format!("3/s {algorithm}"));
        bench.passes(10);
        assert!(ask_every(&bench, ms(20), 50_005).abs_diff(3_000) <= 1, "{algorithm}");
    }
    for (text, warming) in [("3/s queue=3000", 0), ("3/s warm-up=2s", 1)] {
        let last = Bench::new(text).delays(3_001).pop().unwrap();
        assert_eq!(last, Some((1_000 + warming) * 1_000), "{text}");
    }
}

#[test]
fn very_high_and_very_low_rates_hold_to_a_hundredth_of_a_percent() {
    for (rate, cost) in [
        ("1,000,000,000/day", 12_500_000),
        ("1/30day", 1),
        ("600,000,000/s", 1_500_000),
        ("999,999,999,999,999/day", 333_333_333_333_333),
    ] {
        for algorithm in COUNTING {
            let text = format!("{rate} {algorithm}");
            let (bench, rate) = (Bench::new(&text), quota(&text).rate());
            let drain = || (0..1_000).take_while(|_| bench.take(cost).is_ok()).count() as u64;
            assert_eq!(drain() * cost, rate.count(), "{text}");
            let mut admitted = 0;
            for _ in 0..20 * 16 {
                bench.clock.advance(rate.period() / 16);
                admitted += drain() * cost;
            }
            let expected = 20 * rate.count();
            assert!(admitted.abs_diff(expected) <= expected / 10_000, "{text}: {admitted}");
        }
    }
}

#[test]
fn a_debt_at_a_very_high_or_very_low_rate_takes_exactly_its_time_to_pay() {
    for (text, cost, wait) in [
        ("600,000,000/s pay-later", 6_000_000_000, secs(9)),
        ("1,000,000,000/day pay-later", 1_000_000_000, secs(86_399)),
        ("1/30day pay-later", 1, secs(30 * 86_400 - 1)),
        ("600,000,000/s warm-up=2s", 6_000_000_000, secs(11)),
        ("1,000,000,000/day warm-up=2s", 1_000_000_000, secs(86_401)),
        ("1/30day warm-up=2s", 1, secs(30 * 86_400 + 1)),
    ] {
        let bench = Bench::new(text);
        assert_eq!(bench.take(cost), Ok(()), "{text}");
        assert_eq!(bench.take(1).unwrap_err().retry_after(), Some(wait), "{text}");
    }
}

#[test]
fn a_cost_that_can_never_fit_is_refused_at_once_and_charges_nothing() {
    let too_high = COUNTING.map(|algorithm| (format!("5/s {algorithm}"), 6));
    let beyond_the_queue = [("5/s burst=3 queue=2".to_owned(), 6)];
    let largest = EVERY_ALGORITHM.map(|text| (text.to_owned(), u64::MAX));
    for (text, cost) in too_high.into_iter().chain(beyond_the_queue).chain(largest) {
        let bench = Bench::new(&text);
        for refusal in [
            bench.take(cost).unwrap_err(),
            bench.reserve(cost).unwrap_err(),
            at_once(bench.limiter.acquire_many("alice", cost)).unwrap_err(),
        ] {
            assert_eq!((refusal.reason(), refusal.retry_after()), (Reason::CostTooHigh, None));
        }
        assert_eq!(bench.passes(20), quota(&text).capacity(), "{text}");
    }
}

#[test]
fn the_largest_debt_is_reported_as_the_longest_wait() {
    for text in ["1/100day pay-later", "1/100day warm-up=100day"] {
        let bench = Bench::new(text);
        assert_eq!(bench.take(Quota::MAX_COUNT), Ok(()), "{text}");
        assert_eq!(bench.reserve(1).unwrap_err().retry_after(), Some(Quota::MAX_PERIOD), "{text}");
    }
}

#[test]
fn a_cost_of_zero_passes_on_a_spent_key_and_charges_nothing() {
    for text in EVERY_ALGORITHM {
        let bench = Bench::new(text);
        assert_eq!(bench.take(0), Ok(()), "{text}");
        assert_eq!(bench.backend.keys_held(), 0, "{text}");
        assert_eq!(bench.passes(20), quota(text).capacity(), "{text}");
        let before = bench.take(1).unwrap_err();
        assert_eq!(bench.take(0), Ok(()), "{text}");
        assert_eq!(bench.take(1), Err(before), "{text}");
    }
}

#[test]
fn a_count_of_zero_refuses_everything_with_no_wait() {
    for text in EVERY_ALGORITHM.map(|text| text.replace("10/s", "0/s")) {
        let bench = Bench::new(&text);
        for cost in [0, 1, u64::MAX] {
            let refusal = at_once(bench.limiter.acquire_many("alice", cost)).unwrap_err();
            assert_eq!((refusal.reason(), refusal.retry_after()), (Reason::Closed, None), "{text}");
            assert_eq!(bench.take(cost), Err(refusal), "{text}");
        }
        let budget = at_once(bench.limiter.peek("alice")).unwrap();
        assert_eq!((budget.remaining(), budget.retry_after()), (0, None), "{text}");
        assert_eq!(budget.quota().capacity(), 0, "{text}");
    }
}

#[test]
fn a_clock_that_steps_back_gives_nothing_and_locks_out_for_no_longer_than_the_step() {
    for text in EVERY_ALGORITHM {
        let bench = Bench::new(text);
        bench.passes(20);
        let wait = bench.take(1).unwrap_err().retry_after().unwrap();
        bench.clock.set(bench.clock.now() - secs(60));
        assert_eq!(bench.take(1).unwrap_err().retry_after(), Some(secs(60) + wait), "{text}");
        bench.clock.advance(secs(60));
        assert_eq!(bench.passes(20), 0, "{text}");
        bench.clock.advance(wait);
        assert_eq!(bench.take(1), Ok(()), "{text}");
    }
}

#[test]
fn a_clock_that_jumps_a_day_ahead_and_back_gives_one_burst() {
    for text in EVERY_ALGORITHM {
        let bench = Bench::new(text);
        let start = bench.clock.now();
        bench.passes(20);
        bench.clock.set(start + secs(86_400));
        assert_eq!(bench.passes(20), quota(text).capacity(), "{text}");
        bench.clock.set(start);
        assert_eq!(bench.passes(20), 0, "{text}");
    }
}

#[test]
fn a_clock_at_either_end_of_its_range_still_admits_a_new_key() {
    for text in EVERY_ALGORITHM.into_iter().chain(["10/day calendar offset=16h"]) {
        for now in [Duration::ZERO, Duration::MAX] {
            let bench = Bench::new(text);
            bench.clock.set(now);
            assert!(bench.passes(20) >= quota(text).capacity(), "{text} at {now:?}");
        }
    }
}

#[test]
fn exactly_as_many_pass_as_are_said_to_remain() {
    let mut random = fastrand::Rng::with_seed(11);
    for text in EVERY_ALGORITHM {
        let bench = Bench::new(text);
        for _ in 0..200 {
            bench.passes(random.u64(..8));
            bench.clock.advance(ms(random.u64(..900)));
            let remaining = bench.remaining();
            assert_eq!(bench.passes(20), remaining, "{text}");
            bench.clock.advance(ms(random.u64(..900)));
        }
    }
}

#[test]
fn a_peek_says_when_one_more_passes_and_when_all_is_back() {
    for text in EVERY_ALGORITHM {
        let bench = Bench::new(text);
        let peek = || at_once(bench.limiter.peek("alice")).unwrap();
        assert_eq!((peek().retry_after(), peek().reset_after()), (Some(ms(0)), ms(0)), "{text}");
        bench.passes(20);
        assert_eq!(peek().retry_after(), bench.take(1).unwrap_err().retry_after(), "{text}");
        bench.clock.advance(peek().reset_after() - NANOSECOND);
        assert!(bench.remaining() < quota(text).capacity(), "{text}");
        bench.clock.advance(NANOSECOND);
        assert_eq!(bench.remaining(), quota(text).capacity(), "{text}");
    }
}

/// How many of `requests` pass, where the first is made now.
fn ask_every(bench: &Bench, gap: Duration, requests: u64) -> u64 {
    let ask = |_| {
        let passed = bench.passes(1);
        bench.clock.advance(gap);
        passed
    };
    (0..requests).map(ask).sum()
}
