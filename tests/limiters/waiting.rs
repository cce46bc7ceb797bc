//! Waiting for a turn under a rate limit.

use std::thread;

use futures_util::future::join_all;
use tokio::time::Instant;
use tower_weir::{Rate, RateLimiter, Reason};

use crate::support::{
    Bench, EVERY_ALGORITHM, NANOSECOND, at_once, is_pending, ms, quota, secs, waiting,
};

#[tokio::test(start_paused = true)]
async fn two_a_second_lets_one_through_every_half_second_in_the_order_they_came() {
    let (limiter, start) = (RateLimiter::new("api", Rate::per_second(2).burst(1)), Instant::now());
    let pass = async |_| limiter.acquire("alice").await.map(|()| start.elapsed());
    let times = join_all((0..5).map(pass)).await;
    assert_eq!(times, [0, 500, 1_000, 1_500, 2_000].map(|time| Ok(ms(time))));
}

#[tokio::test]
async fn on_the_system_clock_a_wait_is_never_cut_short() {
    let (limiter, start) = (RateLimiter::new("api", Rate::per_second(50).burst(1)), Instant::now());
    for _ in 0..4 {
        limiter.acquire("alice").await.unwrap();
    }
    // The processor's counter and the system's clock may differ by a hair.
    assert!(start.elapsed() >= ms(59), "{:?}", start.elapsed());
}

#[test]
fn a_wait_sleeps_on_the_backends_clock() {
    for text in EVERY_ALGORITHM {
        let bench = Bench::new(text);
        bench.passes(20);
        let wait = bench.take(2).unwrap_err().retry_after().unwrap_or(ms(200));
        let mut waiter = waiting(bench.limiter.acquire_many("alice", 2));
        bench.clock.advance(wait - NANOSECOND);
        assert!(is_pending(&mut waiter), "{text}");
        bench.clock.advance(NANOSECOND);
        assert_eq!(at_once(waiter), Ok(()), "{text}");
    }
}

#[test]
fn a_dropped_waiter_gives_its_turn_back_or_to_the_next() {
    let bench = Bench::new("1/s");
    assert_eq!(bench.passes(1), 1);
    drop(waiting(bench.limiter.acquire("alice")));
    assert_eq!(bench.take(1).unwrap_err().retry_after(), Some(secs(1)));

    let earlier = waiting(bench.limiter.acquire("alice"));
    let later = waiting(bench.limiter.acquire("alice"));
    drop(earlier);
    assert_eq!(bench.take(1).unwrap_err().retry_after(), Some(secs(2)));
    bench.clock.advance(secs(1));
    assert_eq!(at_once(later), Ok(()));
}

#[test]
fn a_waiter_whose_turn_has_come_keeps_its_charge() {
    let bench = Bench::new("1/s");
    assert_eq!(bench.passes(1), 1);
    let waiter = waiting(bench.limiter.acquire("alice"));
    bench.clock.advance(secs(1));
    assert_eq!(at_once(waiter), Ok(()));
    assert_eq!(bench.passes(1), 0);
}

#[test]
fn a_thousand_may_wait_for_one_key_unless_the_quota_or_the_builder_says_otherwise() {
    for (text, max_waiters, expected, reason) in [
        ("1/s", None, 1_000, Reason::TooManyWaiters),
        ("1/s", Some(3), 3, Reason::TooManyWaiters),
        ("1/s", Some(0), 0, Reason::TooManyWaiters),
        ("1/s queue=5", None, 5, Reason::OverQuota),
        ("1/s queue=1500", None, 1_500, Reason::TooManyWaiters),
        ("1/s queue=5", Some(3), 3, Reason::TooManyWaiters),
    ] {
        let builder = RateLimiter::builder("api", quota(text)).backend(Bench::new(text).backend);
        let limiter = max_waiters.into_iter().fold(builder, |b, max| b.max_waiters(max)).build();
        assert_eq!(at_once(limiter.acquire("alice")), Ok(()));
        let mut waiters: Vec<_> =
            (0..expected).map(|_| waiting(limiter.acquire("alice"))).collect();

        let refusal = at_once(limiter.acquire("alice")).unwrap_err();
        assert_eq!((refusal.reason(), refusal.retry_after()), (reason, Some(secs(expected + 1))));
        assert_eq!(at_once(limiter.acquire("bob")), Ok(()), "{text}");
        if waiters.pop().is_some() {
            waiters.push(waiting(limiter.acquire("alice")));
        }
    }
}

#[test]
fn each_waiter_that_is_dropped_frees_one_place_and_no_more() {
    let backend = Bench::new("1/s").backend;
    let limiter = RateLimiter::builder("api", quota("1/s")).backend(backend).max_waiters(3).build();
    assert_eq!(at_once(limiter.acquire("alice")), Ok(()));
    let mut waiters: Vec<_> = (0..3).map(|_| waiting(limiter.acquire("alice"))).collect();
    for dropped in 1..=3 {
        waiters.truncate(3 - dropped);
        waiters.extend((0..dropped).map(|_| waiting(limiter.acquire("alice"))));
        assert_eq!(at_once(limiter.acquire("alice")).unwrap_err().reason(), Reason::TooManyWaiters);
    }
}

#[test]
fn requests_that_pass_at_once_or_only_reserve_take_no_waiters_place() {
    let backend = Bench::new("1/s").backend;
    let limiter = RateLimiter::builder("api", quota("2/s")).backend(backend).max_waiters(1).build();
    let _turns = [(); 4].map(|()| at_once(limiter.reserve("alice", 1, secs(9))).unwrap());
    let _waiter = waiting(limiter.acquire("alice"));
    assert!(at_once(limiter.reserve("alice", 1, secs(9))).is_ok());
    assert_eq!(at_once(limiter.try_acquire("alice")).unwrap_err().reason(), Reason::OverQuota);
}

#[test]
fn a_waiter_that_was_served_frees_its_place() {
    let Bench { backend, clock, .. } = Bench::new("1/s");
    let limiter = RateLimiter::builder("api", quota("1/s")).backend(backend).max_waiters(1).build();
    assert_eq!(at_once(limiter.acquire("alice")), Ok(()));
    for _ in 0..3 {
        let waiter = waiting(limiter.acquire("alice"));
        clock.advance(secs(1));
        assert_eq!(at_once(waiter), Ok(()));
    }
}

#[test]
fn threads_that_race_for_one_key_get_exactly_its_quota() {
    let bench = Bench::new("5,000/day");
    let passed: u64 = thread::scope(|scope| {
        let threads = [(); 4].map(|()| scope.spawn(|| bench.passes(3_000)));
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    });
    assert_eq!(passed, 5_000);
}
