//! Sliding windows in a table that is short of room.

use std::time::Duration;

use crate::support::{Bench, at_once, ms, secs};

#[test]
fn with_the_defaults_2500_users_get_1000_an_hour_each_and_get_them_back_slightly_late() {
    let bench = Bench::holding(1_000_000, "1000/h sliding");
    let mut passed = [0; 2_500];
    let mut round = || {
        (0..2_500).for_each(|user| passed[user] += u32::from(bench.admits(user)));
        bench.clock.advance(secs(2));
    };
    (0..1_500).for_each(|_| round());
    assert_eq!(passed, [1_000; 2_500]);
    assert_eq!(bench.backend.evictions(), 0);

    // An exact log has now freed 51 grants, and one that is 16 s late has freed 43.
    bench.clock.advance(secs(700));
    let freed = |user| at_once(bench.limiter.peek(user)).unwrap().remaining();
    assert!((0..2_500).all(|user| (43..=51).contains(&freed(user))));
    assert!((0..2_500).any(|user| freed(user) < 51), "the table was not short of room");
}

/// Fills the log of "alice" with a grant each second.
fn spend(bench: &Bench, grants: usize) {
    for _ in 0..grants {
        assert_eq!(bench.passes(1), 1);
        bench.clock.advance(secs(1));
    }
}

#[test]
fn the_longest_log_gets_coarser_first_and_short_ones_stay_exact() {
    let bench = Bench::holding(400, "1000/1000s sliding");
    for _ in 0..16 {
        (0..10).for_each(|user| assert!(bench.admits(user)));
        bench.clock.advance(ms(1));
    }
    spend(&bench, 900);
    bench.clock.advance(secs(100) - ms(16));
    for freed in 1..=16 {
        let remaining = |user| at_once(bench.limiter.peek(user)).unwrap().remaining();
        assert!((0..10).all(|user| remaining(user) == 984 + freed));
        bench.clock.advance(ms(1));
    }
    assert_eq!(bench.backend.evictions(), 0);
}

#[test]
fn the_coarsest_log_frees_a_grant_less_than_two_thirds_of_a_period_late() {
    for start in (0..100).map(|step| secs(7 * step)) {
        let bench = Bench::holding(1, "90/90s sliding");
        bench.clock.advance(start);
        spend(&bench, 90);
        let wait = bench.take(1).err().and_then(|refusal| refusal.retry_after());
        assert!(wait.unwrap_or_default() < secs(60), "{wait:?}");
        bench.clock.advance(secs(90));
        assert_eq!(bench.passes(100), 90);
    }
}

#[test]
fn a_grant_that_was_joined_to_others_is_refunded_unless_it_had_expired() {
    let bench = Bench::holding(1, "1000/100s sliding");
    let old = bench.reserve(300).unwrap();
    spend(&bench, 9);
    bench.clock.advance(secs(200));
    spend(&bench, 3);
    let recent = bench.reserve(500).unwrap();
    spend(&bench, 40);
    assert_eq!(bench.remaining(), 457);
    old.cancel();
    assert_eq!(bench.remaining(), 457);
    recent.cancel();
    assert_eq!(bench.remaining(), 957);
}

#[test]
fn a_refund_from_before_a_reset_takes_nothing_off_a_coarse_log() {
    let bench = Bench::holding(1, "1000/h sliding");
    let turn = at_once(bench.limiter.reserve("alice", 5, Duration::ZERO)).unwrap();
    bench.clock.advance(secs(1));
    at_once(bench.limiter.reset("alice")).unwrap();
    spend(&bench, 40);
    turn.cancel();
    assert_eq!(bench.remaining(), 960);
}
