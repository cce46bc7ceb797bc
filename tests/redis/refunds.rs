//! Refunds beside an overrun, a lockout or a block.

use std::time::Duration;

use tower_weir::{ManualClock, RateLimiter, Reason, Reservation};

use crate::{
    each_backend::{on_each_backend, on_redis},
    redis_server::RedisServer,
    relay::connection,
    suite::Backend,
    support::{millis, passes, rate, strict_rate},
};

on_each_backend!(
    an_overrun_does_not_swallow_another_requests_refund,
    a_refund_beside_an_overrun_books_no_turn_twice,
    a_whole_refund_undoes_the_lockout_that_its_charge_caused,
    an_undone_lockout_takes_the_doubling_back_one_step_and_no_more,
    a_lockout_stands_after_a_refund_that_is_partial_too_small_or_too_old,
    a_refund_that_undoes_a_lockout_leaves_a_block,
    the_rate_resumes_after_a_turn_past_a_block_is_cancelled,
    a_turn_past_a_block_forgives_only_what_is_over_by_its_end,
);

const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3_600);

async fn charge(limiter: &RateLimiter, cost: u64) -> Reservation {
    limiter.reserve("k", cost, Duration::ZERO).await.unwrap()
}

async fn book(limiter: &RateLimiter, cost: u64) -> Reservation {
    limiter.reserve("k", cost, Duration::MAX).await.unwrap()
}

async fn remaining(limiter: &RateLimiter) -> u64 {
    limiter.peek("k").await.unwrap().remaining()
}

async fn an_overrun_does_not_swallow_another_requests_refund(
    backend: impl Backend,
    _: ManualClock,
) {
    for text in
        ["1000/day", "1000/day fixed", "1000/day calendar", "1000/day sliding", "1000/month"]
    {
        let limiter = rate(&backend, text, text);
        for (over, under) in [(0, 1), (1, 0)] {
            let estimates = [charge(&limiter, 500).await, charge(&limiter, 500).await];
            estimates[over].settle(510).await.unwrap();
            estimates[under].settle(10).await.unwrap();
            assert_eq!(remaining(&limiter).await, 480, "{text}");
            limiter.reset("k").await.unwrap();
        }
    }

    // Still 200 in debt after the refund, so the next 50 take a quarter of a day.
    let limiter = rate(&backend, "deep", "1000/day");
    let (over, under) = (charge(&limiter, 500).await, charge(&limiter, 500).await);
    over.settle(1_190).await.unwrap();
    under.settle(10).await.unwrap();
    let refusal = limiter.try_acquire_many("k", 50).await.unwrap_err();
    assert_eq!(refusal.retry_after(), Some(6 * HOUR));
}

#[tokio::test]
async fn an_overrun_on_one_node_does_not_swallow_a_refund_on_another() {
    let (server, clock) = (RedisServer::start(), ManualClock::new());
    let [one, other] =
        [(); 2].map(|()| rate(&on_redis(&server.url(), "weir", &clock), "api", "1000/day"));
    let (over, under) = (charge(&one, 500).await, charge(&other, 500).await);
    over.settle(510).await.unwrap();
    under.settle(10).await.unwrap();
    assert_eq!([remaining(&one).await, remaining(&other).await], [480; 2]);
}

async fn a_refund_beside_an_overrun_books_no_turn_twice(backend: impl Backend, _: ManualClock) {
    for is_booked_first in [true, false] {
        let limiter = rate(&backend, &is_booked_first.to_string(), "1000/day");
        let (over, under) = (charge(&limiter, 500).await, charge(&limiter, 500).await);
        if !is_booked_first {
            over.settle(510).await.unwrap();
        }
        let booked = book(&limiter, 1_000).await.delay();
        over.settle(510).await.unwrap();
        under.settle(10).await.unwrap();

        // The booked turn empties the bucket, and 500 take half a day to grow back.
        let gap = book(&limiter, 500).await.delay() - booked;
        assert!((12 * HOUR..=12 * HOUR + 15 * MINUTE).contains(&gap), "{is_booked_first}: {gap:?}");
    }
}

const ATTEMPTS: [&str; 4] = ["3/min sliding", "3/min", "3/min fixed", "3/min calendar"];

fn logins(backend: &impl Backend, name: &str, text: &str) -> RateLimiter {
    strict_rate(backend, name, text).lockout(5 * MINUTE, HOUR).build()
}

async fn three_attempts(limiter: &RateLimiter) -> [Reservation; 3] {
    [charge(limiter, 1).await, charge(limiter, 1).await, charge(limiter, 1).await]
}

/// For how many minutes a request of this cost is told that it is locked out.
async fn locked_for(limiter: &RateLimiter, cost: u64) -> Option<u64> {
    let refusal = limiter.try_acquire_many("k", cost).await.err()?;
    assert_eq!(refusal.reason(), Reason::Blocked);
    Some(refusal.retry_after()?.as_secs().div_ceil(60))
}

async fn a_whole_refund_undoes_the_lockout_that_its_charge_caused(
    backend: impl Backend,
    clock: ManualClock,
) {
    for text in ATTEMPTS {
        let limiter = logins(&backend, text, text);
        for round in 0..3 {
            let attempts = three_attempts(&limiter).await;
            assert_eq!(locked_for(&limiter, 1).await, Some(5), "{text}, round {round}");
            clock.advance(millis(100));
            for attempt in attempts {
                attempt.cancel().await;
            }
            assert_eq!(locked_for(&limiter, 0).await, None, "{text}, round {round}");
            clock.advance(MINUTE - millis(100));
        }

        // One right password among wrong ones buys one attempt, and no more.
        let [_, right, _] = three_attempts(&limiter).await;
        assert_eq!(locked_for(&limiter, 1).await, Some(5), "{text}");
        right.cancel().await;
        assert_eq!([locked_for(&limiter, 1).await, locked_for(&limiter, 1).await], [None, Some(5)]);
    }
}

async fn an_undone_lockout_takes_the_doubling_back_one_step_and_no_more(
    backend: impl Backend,
    clock: ManualClock,
) {
    for text in ATTEMPTS {
        let limiter = logins(&backend, text, text);
        for minutes in [5, 10, 20] {
            let right = three_attempts(&limiter).await;
            assert_eq!(locked_for(&limiter, 1).await, Some(minutes), "{text}");
            for attempt in right {
                attempt.cancel().await;
            }
            assert_eq!(locked_for(&limiter, 0).await, None, "{text}");
            let _wrong = three_attempts(&limiter).await;
            assert_eq!(locked_for(&limiter, 1).await, Some(minutes), "{text}");
            clock.advance(minutes as u32 * MINUTE);
        }
    }
}

async fn a_lockout_stands_after_a_refund_that_is_partial_too_small_or_too_old(
    backend: impl Backend,
    clock: ManualClock,
) {
    for text in ATTEMPTS {
        let limiter = logins(&backend, &format!("partial {text}"), text);
        let estimate = charge(&limiter, 3).await;
        assert_eq!(locked_for(&limiter, 1).await, Some(5));
        estimate.settle(1).await.unwrap();
        assert_eq!(locked_for(&limiter, 1).await, Some(5), "{text}: a part came back");

        let limiter = logins(&backend, &format!("small {text}"), text);
        let [_, _, last] = three_attempts(&limiter).await;
        assert_eq!(locked_for(&limiter, 2).await, Some(5));
        last.cancel().await;
        assert_eq!(locked_for(&limiter, 1).await, Some(5), "{text}: two would not have fitted");

        let limiter = logins(&backend, &format!("old {text}"), text);
        let old = charge(&limiter, 1).await;
        clock.advance(2 * MINUTE);
        let _wrong = three_attempts(&limiter).await;
        assert_eq!(locked_for(&limiter, 1).await, Some(5));
        old.cancel().await;
        assert_eq!(locked_for(&limiter, 1).await, Some(5), "{text}: it no longer counted");

        let limiter = logins(&backend, &format!("free {text}"), text);
        let (_wrong, free) = (three_attempts(&limiter).await, charge(&limiter, 0).await);
        assert_eq!(locked_for(&limiter, 1).await, Some(5));
        clock.advance(MINUTE);
        free.cancel().await;
        assert_eq!(locked_for(&limiter, 1).await, Some(4), "{text}: it cost nothing");
    }
}

async fn a_refund_that_undoes_a_lockout_leaves_a_block(backend: impl Backend, clock: ManualClock) {
    let limiter = logins(&backend, "login", "3/min sliding");
    let [_, _, last] = three_attempts(&limiter).await;
    assert_eq!(locked_for(&limiter, 1).await, Some(5));
    limiter.block("k", 2 * MINUTE).await.unwrap();
    last.cancel().await;
    assert_eq!(locked_for(&limiter, 1).await, Some(2));
    clock.advance(2 * MINUTE);
    assert_eq!(locked_for(&limiter, 1).await, None);
}

const EVERY_ALGORITHM: [&str; 8] = [
    "10/s",
    "10/s burst=1",
    "10/s burst=3 queue=2",
    "10/s pay-later",
    "10/s warm-up=2s",
    "10/s fixed",
    "10/s calendar",
    "10/s sliding",
];

async fn book_past_a_block_and_undo_it_all(limiter: &RateLimiter, block: Duration) {
    limiter.block("k", block).await.unwrap();
    let turn = book(limiter, 1).await;
    assert_eq!(turn.delay(), block);
    turn.cancel().await;
    limiter.unblock("k").await.unwrap();
}

async fn the_rate_resumes_after_a_turn_past_a_block_is_cancelled(
    backend: impl Backend,
    clock: ManualClock,
) {
    let by_the_second = EVERY_ALGORITHM.map(|text| (text, HOUR, millis(250)));
    let by_the_month = ("10/month", 70 * 24 * HOUR, 5 * 24 * HOUR);
    for (text, block, step) in by_the_second.into_iter().chain([by_the_month]) {
        let limiter = rate(&backend, text, text);
        book_past_a_block_and_undo_it_all(&limiter, block).await;
        let (mut passed, mut never_blocked) = (Vec::new(), Vec::new());
        for _ in 0..12 {
            passed.push(passes(&limiter, "k", 12).await);
            never_blocked.push(passes(&limiter, "other", 12).await);
            clock.advance(step);
        }
        assert_eq!(passed, never_blocked, "{text}");
    }
}

async fn a_turn_past_a_block_forgives_only_what_is_over_by_its_end(
    backend: impl Backend,
    clock: ManualClock,
) {
    for (period, passes_after) in [("day", 4), ("min", 10)] {
        for algorithm in ["", "fixed", "calendar", "sliding"] {
            let text = format!("10/{period} {algorithm}");
            let limiter = rate(&backend, &text, &text);
            assert_eq!(passes(&limiter, "k", 6).await, 6);
            book_past_a_block_and_undo_it_all(&limiter, HOUR).await;
            assert_eq!(passes(&limiter, "k", 12).await, passes_after, "{text}");

            clock.advance(if period == "day" { 24 * HOUR } else { MINUTE });
            assert_eq!(passes(&limiter, "k", 12).await, 10, "{text}");
        }
    }
}

#[tokio::test]
async fn debt_that_an_older_node_wrote_counts_as_booked_turns() {
    let (server, clock) = (RedisServer::start(), ManualClock::new());
    let limiter = rate(&on_redis(&server.url(), "weir", &clock), "api", "1000/day");
    let estimate = charge(&limiter, 500).await;

    // Format 1: the time, 1,500 tokens owed, and a token every 86.4 s.
    let doubles = [clock.now().as_secs() as f64, 0.0, 1_500.0, 0.0, 1.0, 86.4e9, 0.0];
    let record: Vec<u8> =
        [1].into_iter().chain(doubles.into_iter().flat_map(f64::to_le_bytes)).collect();
    let set = redis::Cmd::set("weir:1:rate:{api:k}", record);
    set.exec_async(&mut connection(&server).await).await.unwrap();

    estimate.settle(10).await.unwrap();
    assert_eq!(book(&limiter, 500).await.delay(), 24 * HOUR);
}
