//! Changing quotas and resetting keys while a limiter runs.

use tower_weir::{Rate, Reason};

use crate::support::{Bench, COUNTING, EVERY_ALGORITHM, at_once, quota, secs};

fn set(bench: &Bench, text: &str) {
    at_once(bench.limiter.set_quota(quota(text))).unwrap();
}

#[test]
fn what_a_key_has_used_stays_used_under_a_new_quota() {
    for algorithm in COUNTING {
        for (used, new_count, expected) in [(10, 20, 10), (10, 10, 0), (4, 5, 1), (10, 5, 0)] {
            let bench = Bench::new(&format!("10/min {algorithm}"));
            assert_eq!(bench.passes(used), used);
            set(&bench, &format!("{new_count}/min {algorithm}"));
            assert_eq!(bench.passes(30), expected, "{used} of {new_count}/min {algorithm}");
        }
    }
}

#[test]
fn what_a_key_has_used_stays_used_under_a_new_period() {
    for algorithm in COUNTING {
        let bench = Bench::new(&format!("10/min {algorithm}"));
        assert_eq!(bench.passes(30), 10);
        set(&bench, &format!("12/h {algorithm}"));
        assert_eq!(bench.passes(30), 2, "{algorithm}");
        bench.clock.advance(secs(120));
        assert_eq!(bench.passes(30), 0, "{algorithm}");
    }
}

#[test]
fn a_request_that_passes_under_a_longer_period_makes_the_whole_count_last_that_long() {
    for algorithm in COUNTING {
        let bench = Bench::new(&format!("10/min {algorithm}"));
        assert_eq!(bench.passes(1), 1);
        bench.clock.advance(secs(1));
        set(&bench, &format!("10/day {algorithm}"));
        assert_eq!(bench.passes(1), 1);
        bench.clock.advance(secs(120));
        assert_eq!(bench.remaining(), 8, "{algorithm}");
    }
}

#[test]
fn setting_the_same_quota_again_gives_nothing() {
    for text in EVERY_ALGORITHM {
        let bench = Bench::new(text);
        bench.passes(20);
        let before = bench.take(1);
        set(&bench, text);
        assert_eq!(bench.take(1), before, "{text}");
    }
}

#[test]
fn a_debt_is_paid_at_the_new_rate_from_the_next_request_on() {
    for (before, after, cost, wait) in [
        ("1/min", "1/s", 1, 1),
        ("1/s pay-later", "10/s pay-later", 100, 9),
        ("1/s warm-up=2s", "10/s warm-up=2s", 99, 10),
        ("1/min fixed", "1/s fixed", 1, 1),
        ("1/min calendar", "1/s calendar", 1, 1),
        ("1/min sliding", "1/s sliding", 1, 1),
    ] {
        let bench = Bench::new(before);
        assert_eq!(bench.take(cost), Ok(()));
        set(&bench, after);
        assert_eq!(bench.take(1).unwrap_err().retry_after(), Some(secs(wait)), "{after}");
        bench.clock.advance(secs(wait));
        assert_eq!(bench.take(1), Ok(()), "{after}");
    }
}

#[test]
fn a_key_that_had_refilled_starts_afresh() {
    for algorithm in COUNTING {
        let bench = Bench::new(&format!("10/s {algorithm}"));
        assert_eq!(bench.passes(30), 10);
        bench.clock.advance(secs(1));
        set(&bench, &format!("20/day {algorithm}"));
        assert_eq!(bench.passes(30), 20, "{algorithm}");
    }
}

#[test]
fn a_key_starts_afresh_under_a_new_algorithm_and_keeps_its_count_under_the_old() {
    let distinct = &EVERY_ALGORITHM[3..];
    for before in distinct {
        for after in distinct.iter().filter(|after| *after != before) {
            let bench = Bench::new(before);
            bench.passes(20);
            set(&bench, after);
            assert_eq!(bench.passes(20), quota(after).capacity(), "{before} to {after}");
            set(&bench, before);
            assert_eq!(bench.passes(20), 0, "{before} to {after} and back");
        }
    }
}

#[test]
fn closing_the_door_and_opening_it_again_keeps_the_count() {
    let bench = Bench::new("10/min");
    assert_eq!(bench.passes(4), 4);
    set(&bench, "0/min");
    assert_eq!(bench.take(1).unwrap_err().reason(), Reason::Closed);
    at_once(bench.limiter.clear_quota()).unwrap();
    assert_eq!(bench.passes(30), 6);
}

#[tokio::test]
async fn a_keys_own_quota_comes_before_the_limiters_which_comes_before_the_built_in_one() {
    let limiter = Bench::new("1/min").limiter;
    let remaining = async |key: &str| limiter.peek(key).await.unwrap().remaining();
    limiter.set_quota_for(42_u64, Rate::per_minute(3)).await.unwrap();
    assert_eq!((remaining("42").await, remaining("43").await), (3, 1));
    limiter.set_quota(Rate::per_minute(2)).await.unwrap();
    assert_eq!((remaining("42").await, remaining("43").await), (3, 2));
    limiter.clear_quota().await.unwrap();
    assert_eq!((remaining("42").await, remaining("43").await), (3, 1));
    limiter.clear_quota_for("42").await.unwrap();
    assert_eq!((remaining("42").await, remaining("43").await), (1, 1));
}

#[tokio::test]
async fn setting_a_quota_if_absent_keeps_the_first() {
    let limiter = Bench::new("1/min").limiter;
    assert_eq!(limiter.quota().await.unwrap(), quota("1/min"));
    assert!(limiter.set_quota_if_absent(quota("2/min")).await.unwrap());
    assert!(!limiter.set_quota_if_absent(quota("3/min")).await.unwrap());
    assert_eq!(limiter.quota().await.unwrap(), quota("2/min"));

    assert_eq!(limiter.quota_for("vip").await.unwrap(), None);
    assert!(limiter.set_quota_if_absent_for("vip", quota("4/min")).await.unwrap());
    assert!(!limiter.set_quota_if_absent_for("vip", quota("5/min")).await.unwrap());
    assert_eq!(limiter.quota_for("vip").await.unwrap(), Some(quota("4/min")));
}

#[test]
fn a_reset_forgets_one_keys_count_and_keeps_its_quota() {
    for text in EVERY_ALGORITHM {
        let bench = Bench::new("1/day");
        at_once(bench.limiter.set_quota_for("alice", quota(text))).unwrap();
        bench.passes(20);
        assert!(bench.admits("bob"));
        at_once(bench.limiter.reset("alice")).unwrap();
        assert_eq!(bench.passes(20), quota(text).capacity(), "{text}");
        assert!(!bench.admits("bob"), "{text}");
    }
}

#[tokio::test]
async fn thousands_of_keys_keep_their_own_quotas_while_others_are_cleared() {
    let limiter = Bench::new("1/min").limiter;
    for key in 0..20_000 {
        limiter.set_quota_for(key, Rate::per_minute(key + 2)).await.unwrap();
    }
    for key in (0..20_000).filter(|key| key % 10 != 0) {
        limiter.clear_quota_for(key).await.unwrap();
    }
    for key in 0..30_000 {
        let expected = if key < 20_000 && key % 10 == 0 { key + 2 } else { 1 };
        assert_eq!(limiter.peek(key).await.unwrap().remaining(), expected, "{key}");
    }
}
