//! What those who do not wait are told while others do, and what a line owes its waiters.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use tower_weir::{
    RateLimiter, Reason,
    backend::{State, Verdict},
};

use crate::support::{Bench, COUNTING, EVERY_ALGORITHM, at_once, ms, quota, secs, waiting};

/// Far more than a line books ahead.
const COSTS: [u64; 16] = [5, 5, 1, 4, 2, 5, 3, 1, 1, 5, 4, 2, 5, 5, 3, 4];

fn without_a_queue() -> impl Iterator<Item = &'static str> {
    EVERY_ALGORITHM.into_iter().filter(|text| !text.contains("queue"))
}

/// The waiters, and the state that the key would have if each had booked its turn.
fn line_up(bench: &Bench, text: &str) -> (Vec<impl Future>, State) {
    let (mut waiters, mut booked) = (Vec::new(), State::new());
    for cost in COSTS {
        let call = bench.limiter.acquire_many("alice", cost);
        match quota(text).step(&mut booked, bench.clock.now(), cost, Duration::MAX) {
            Verdict::Go(Duration::ZERO) => at_once(call).unwrap(),
            _ => waiters.push(waiting(call)),
        }
    }
    (waiters, booked)
}

#[test]
fn retry_after_and_peek_count_every_waiter() {
    for text in without_a_queue() {
        let bench = Bench::new(text);
        let (_waiters, mut booked) = line_up(&bench, text);
        let mut wait_for =
            |cost| match quota(text).step(&mut booked, bench.clock.now(), cost, ms(0)) {
                Verdict::NotYet(wait) => Some(wait),
                other => panic!("{text}: {other:?}"),
            };
        for cost in [1, 5] {
            assert_eq!(bench.take(cost).unwrap_err().retry_after(), wait_for(cost), "{text}");
        }
        let budget = at_once(bench.limiter.peek("alice")).unwrap();
        assert_eq!((budget.remaining(), budget.retry_after()), (0, wait_for(1)), "{text}");
        assert!(bench.admits("bob"), "{text}");
    }
}

#[test]
fn a_reservation_is_booked_behind_every_waiter() {
    for text in without_a_queue() {
        let bench = Bench::new(text);
        let (_waiters, mut booked) = line_up(&bench, text);
        let too_soon = at_once(bench.limiter.reserve("alice", 1, secs(2))).unwrap_err();
        assert_eq!(too_soon.reason(), Reason::OverQuota, "{text}");
        for cost in [3, 1, 5] {
            let expected = quota(text).step(&mut booked, bench.clock.now(), cost, Duration::MAX);
            assert_eq!(Verdict::Go(bench.reserve(cost).unwrap().delay()), expected, "{text}");
        }
    }
}

#[test]
fn a_line_that_everybody_has_left_costs_the_key_nothing() {
    for algorithm in COUNTING {
        for from_the_front in [true, false] {
            let bench = Bench::new(&format!("10/s {algorithm}"));
            bench.take(10).unwrap();
            let mut waiters: Vec<_> =
                COSTS.map(|cost| waiting(bench.limiter.acquire_many("alice", cost))).into();
            if !from_the_front {
                waiters.reverse();
            }
            drop(waiters);
            assert_eq!(bench.passes(1), 0, "{algorithm}");
            bench.clock.advance(secs(1));
            assert_eq!(bench.passes(20), 10, "{algorithm}, from the front: {from_the_front}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_reservation_moves_no_waiter_and_later_waiters_go_behind_it() {
    let (limiter, start) = (RateLimiter::new("api", quota("1/s")), Instant::now());
    let pass = async |arrives| {
        sleep(ms(arrives)).await;
        limiter.acquire("alice").await.map(|()| start.elapsed()).unwrap()
    };
    let reserve = async {
        sleep(ms(100)).await;
        limiter.reserve("alice", 1, Duration::MAX).await.unwrap().delay()
    };
    let (times, delay) = tokio::join!(join_all([0, 1, 2, 3, 200, 201].map(pass)), reserve);
    assert_eq!(ms(100) + delay, secs(4));
    assert_eq!(times, [0, 1, 2, 3, 5, 6].map(secs));
}

#[tokio::test(start_paused = true)]
async fn small_requests_neither_overtake_nor_starve_a_large_one() {
    for algorithm in ["", "fixed", "sliding"] {
        let limiter = RateLimiter::new("api", quota(&format!("10/s {algorithm}")));
        let start = Instant::now();
        limiter.try_acquire_many("alice", 10).await.unwrap();
        let pass = async |(arrives, cost)| {
            sleep(ms(arrives)).await;
            limiter.acquire_many("alice", cost).await.map(|()| start.elapsed()).unwrap()
        };
        let push_in = async {
            while start.elapsed() < ms(2_950) {
                sleep(ms(10)).await;
                let outcome = limiter.try_acquire("alice").await;
                assert!(outcome.is_err(), "{algorithm}: it overtook at {:?}", start.elapsed());
            }
        };
        let large = join_all([(0, 10), (1, 10), (2, 10)].map(pass));
        let small = join_all((3..40).map(|arrives| pass((arrives * 50, 1))));
        let (large, small, ()) = tokio::join!(large, small, push_in);
        assert_eq!(large, [1, 2, 3].map(secs), "{algorithm}");
        assert!(small.is_sorted() && small[0] > secs(3), "{algorithm}: {small:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_turn_that_is_left_goes_to_the_next_in_line_who_pays_the_difference() {
    // The first would go at 4 s. A cheaper one may take that very turn, or go when its cost has grown.
    for (cost, next_goes, last_goes) in [(4, 4..=4, 5..=5), (7, 7..=7, 8..=8), (2, 2..=4, 3..=4)] {
        let (limiter, start) = (RateLimiter::new("api", quota("1/s burst=9")), Instant::now());
        limiter.try_acquire_many("alice", 9).await.unwrap();
        let pass = async |cost| {
            limiter.acquire_many("alice", cost).await.unwrap();
            start.elapsed().as_secs()
        };
        let (left, next, last) =
            tokio::join!(biased; timeout(secs(1), pass(4)), pass(cost), pass(1));
        assert!(left.is_err());
        assert!(
            next_goes.contains(&next) && last_goes.contains(&last),
            "{cost}: {next} s, {last} s"
        );
    }
}
