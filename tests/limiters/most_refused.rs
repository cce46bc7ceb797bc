//! The list of keys that are refused most.

use tower_weir::{ConcurrencyLimiter, Key, LocalBackend, ManualClock, RateLimiter};

use crate::support::{Bench, at_once, quota, secs};

fn closed() -> (RateLimiter, ManualClock) {
    let clock = ManualClock::new();
    let backend = LocalBackend::builder().clock(clock.clone()).build();
    (RateLimiter::builder("api", quota("0/s")).backend(backend).list_most_refused().build(), clock)
}

fn refuse(limiter: &RateLimiter, key: impl Into<Key> + Clone, times: usize) {
    (0..times).for_each(|_| drop(at_once(limiter.try_acquire(key.clone())).unwrap_err()));
}

#[test]
fn it_is_off_unless_asked_for() {
    let bench = Bench::new("1/h");
    assert_eq!((bench.passes(5), bench.limiter.most_refused()), (1, None));
    assert_eq!(ConcurrencyLimiter::new("pool", 0).most_refused(), None);
}

#[test]
fn it_counts_the_last_five_minutes_the_most_first() {
    let (limiter, clock) = closed();
    refuse(&limiter, "alice", 3);
    clock.advance(secs(299));
    refuse(&limiter, "alice", 1);
    refuse(&limiter, "bob", 2);
    assert_eq!(limiter.most_refused().unwrap(), [("alice".into(), 4), ("bob".into(), 2)]);
    clock.advance(secs(1));
    assert_eq!(limiter.most_refused().unwrap(), [("bob".into(), 2), ("alice".into(), 1)]);
    refuse(&limiter, "carol", 1);
    clock.advance(secs(299));
    assert_eq!(limiter.most_refused().unwrap(), [("carol".into(), 1)]);
}

#[test]
fn made_up_keys_neither_grow_it_nor_hide_a_heavy_one() {
    let (limiter, _clock) = closed();
    for key in 0..99_000 {
        refuse(&limiter, key, 1);
        refuse(&limiter, "heavy", usize::from(key % 99 == 0));
    }
    let list = limiter.most_refused().unwrap();
    assert!(list.len() <= 256);
    assert_eq!(list[0].0, "heavy".into());
    assert!((1_000 - 100_000 / 257..=1_000).contains(&list[0].1), "{}", list[0].1);
}

#[test]
fn a_heavy_key_gets_on_a_list_that_was_full_before_it_came() {
    let (limiter, _clock) = closed();
    (0..256).for_each(|key| refuse(&limiter, key, 2));
    assert_eq!(limiter.most_refused().unwrap().len(), 256);
    refuse(&limiter, "heavy", 100);
    assert_eq!(limiter.most_refused().unwrap(), [("heavy".into(), 98)]);
}

#[test]
fn long_text_is_cut_off_between_characters() {
    let (limiter, _clock) = closed();
    let (long, cut) = ("王".repeat(100_000), "王".repeat(85) + "…");
    refuse(&limiter, long.as_str(), 2);
    refuse(&limiter, (long.as_str(), 7), 1);
    let expected = [(cut.as_str().into(), 2), ((cut.as_str(), 7).into(), 1)];
    assert_eq!(limiter.most_refused().unwrap(), expected);
}

#[test]
fn a_concurrency_limiter_has_one_too() {
    let pool = ConcurrencyLimiter::builder("pool", 1).list_most_refused().build();
    let permits = ["a", "a", "b", "a"].map(|key| at_once(pool.try_acquire(key)));
    assert_eq!(permits.iter().flatten().count(), 2);
    assert_eq!(pool.most_refused().unwrap(), [("a".into(), 2)]);
}
