//! The local backend's bound, and which keys it forgets.

use std::ops::Range;

use tower_weir::LocalBackend;

use crate::support::{Bench, COUNTING, at_once, ms, quota, secs};

fn admitted(bench: &Bench, keys: Range<u32>) -> usize {
    keys.filter(|key| bench.admits(*key)).count()
}

/// How many of `keys` still have their count, under a quota of one.
fn remembered(bench: &Bench, keys: Range<u32>) -> usize {
    keys.filter(|key| at_once(bench.limiter.peek(*key)).unwrap().remaining() == 0).count()
}

#[test]
fn in_a_flood_of_made_up_keys_the_abuser_stays_refused_and_new_users_get_in() {
    let small = COUNTING.map(|algorithm| (algorithm, 500, 10_000));
    for (algorithm, cap, keys) in small.into_iter().chain([("", 10_000, 100_000)]) {
        let bench = Bench::holding(cap, &format!("1/day {algorithm}"));
        assert_eq!(bench.passes(2), 1);
        for first in (0..keys).step_by(250) {
            assert_eq!(admitted(&bench, first..first + 250), 250, "{algorithm}");
            assert!(bench.backend.keys_held() <= cap, "{algorithm}");
            assert_eq!(bench.passes(1), 0, "{algorithm}: the abuser is back after {first} keys");
            bench.clock.advance(ms(1));
        }
        assert_eq!(
            bench.backend.evictions() + bench.backend.keys_held() as u64,
            u64::from(keys) + 1
        );
    }
}

#[test]
fn the_abuser_stays_refused_when_each_made_up_key_is_refused_once_too() {
    let bench = Bench::holding(500, "1/day");
    assert_eq!(bench.passes(20), 1);
    for key in 0..10_000 {
        assert!(bench.admits(key) && !bench.admits(key));
        if key % 10 == 0 {
            assert_eq!(bench.passes(1), 0, "the abuser is back after {key} keys");
        }
        bench.clock.advance(ms(1));
    }
}

#[test]
fn nothing_is_evicted_until_the_table_is_full_and_then_only_a_little() {
    let bench = Bench::holding(10_000, "1/day");
    assert_eq!(admitted(&bench, 0..10_000), 10_000);
    assert_eq!((remembered(&bench, 0..10_000), bench.backend.evictions()), (10_000, 0));
    assert!(bench.admits("one more") && !bench.admits("one more"));
    assert!((9_500..=10_000).contains(&bench.backend.keys_held()), "{:?}", bench.backend);
}

#[test]
fn idle_keys_go_before_any_key_that_still_matters() {
    for algorithm in COUNTING {
        let bench = Bench::holding(1_000, &format!("1/s {algorithm}"));
        let old = if algorithm == "sliding" { 200 } else { 600 };
        admitted(&bench, 0..old);
        bench.clock.advance(secs(1));
        let new = 1_000..1_000 + old + old / 2;
        assert_eq!(remembered(&bench, 0..old), 0);
        assert_eq!(admitted(&bench, new.clone()), remembered(&bench, new), "{algorithm}");
        assert_eq!(bench.backend.evictions(), 0, "{algorithm}");
    }
}

#[test]
fn a_calendar_window_is_idle_once_it_has_reset_and_no_sooner() {
    let bench = Bench::holding(10, "1/min calendar");
    assert_eq!(admitted(&bench, 0..10), 10);
    bench.clock.advance(secs(59));
    assert_eq!((admitted(&bench, 10..11), bench.backend.evictions()), (1, 1));
    bench.clock.advance(secs(1));
    assert_eq!((admitted(&bench, 11..21), bench.backend.evictions()), (10, 1));
}

#[test]
fn among_keys_never_refused_those_that_would_go_idle_soonest_go_first() {
    let bench = Bench::holding(1_000, "1/day");
    admitted(&bench, 0..500);
    bench.clock.advance(secs(3_600));
    admitted(&bench, 500..1_200);
    assert_eq!(remembered(&bench, 500..1_200), 700);
    assert!(remembered(&bench, 0..500) <= 300);
}

#[test]
fn keys_that_went_idle_long_ago_are_dropped_before_the_table_grows() {
    let bench = Bench::holding(3_000, "1/s");
    for minute in 0..20 {
        admitted(&bench, minute * 100..minute * 100 + 100);
        bench.clock.advance(secs(60));
    }
    assert!(bench.backend.keys_held() < 500, "{:?}", bench.backend);
}

#[test]
fn a_sliding_windows_log_counts_towards_the_bound() {
    let held_after_64_grants_each = |text| {
        let bench = Bench::holding(1_000, text);
        for key in (0..600).flat_map(|key| [key; 64]) {
            assert!(bench.admits(key));
            bench.clock.advance(ms(1));
        }
        bench.backend.keys_held()
    };
    assert_eq!(held_after_64_grants_each("100/day fixed"), 600);
    // Two grants weigh as much as a key, and the coarsest log has room for four.
    assert!((310..=333).contains(&held_after_64_grants_each("100/day sliding")));
}

#[test]
fn a_log_that_has_emptied_makes_room_again() {
    let bench = Bench::holding(1_000, "1,024/min sliding");
    for _ in 0..1_024 {
        assert_eq!(bench.passes(1), 1);
        bench.clock.advance(ms(1));
    }
    bench.clock.advance(secs(60));
    assert_eq!(bench.passes(1), 1);
    at_once(bench.limiter.set_quota(quota("1/day"))).unwrap();
    admitted(&bench, 0..990);
    assert_eq!((bench.backend.keys_held(), bench.backend.evictions()), (991, 0));
}

#[test]
fn a_key_whose_log_alone_fills_the_table_is_still_limited() {
    let bench = Bench::holding(10, "100/day sliding");
    let ask = |_| {
        bench.clock.advance(ms(1));
        bench.passes(1)
    };
    assert_eq!((0..200).map(ask).sum::<u64>(), 100);
}

#[test]
fn looking_at_a_key_or_refusing_it_for_good_takes_no_room() {
    let bench = Bench::new("1/s");
    assert_eq!(bench.remaining(), 1);
    assert!(bench.take(2).is_err());
    at_once(bench.limiter.reset("bob")).unwrap();
    assert_eq!(bench.backend.keys_held(), 0);
    assert_eq!(LocalBackend::default().keys_held(), 0);
}

#[test]
fn the_smallest_table_holds_one_key() {
    let bench = Bench::holding(0, "1/day");
    assert_eq!(admitted(&bench, 0..10), 10);
    assert_eq!((bench.backend.keys_held(), remembered(&bench, 9..10)), (1, 1));
}
