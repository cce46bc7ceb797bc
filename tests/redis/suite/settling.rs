use std::time::Duration;

use futures_util::FutureExt;
use tower_weir::{ManualClock, RateLimiter, Reservation};

use super::Backend;
use crate::support::rate;

const QUOTAS: [&str; 5] =
    ["6k/min", "6k/min fixed", "6k/min calendar", "6k/min sliding", "6k/month"];

async fn estimate(limiter: &RateLimiter, cost: u64) -> Reservation {
    limiter.reserve("k", cost, Duration::ZERO).await.unwrap()
}

async fn remaining(limiter: &RateLimiter) -> u64 {
    limiter.peek("k").await.unwrap().remaining()
}

pub async fn only_the_difference_moves(backend: impl Backend, _: ManualClock) {
    for text in QUOTAS {
        let limiter = rate(&backend, text, text);
        let (turn, _other) = (estimate(&limiter, 3_000).await, estimate(&limiter, 1_000).await);
        for cost in [2_900, 2_900, 3_500, 4_000, 100, 0, 700] {
            turn.settle(cost).await.unwrap();
            assert_eq!(remaining(&limiter).await, 5_000 - cost, "{text} at {cost}");
        }
        turn.settle(9_000).await.unwrap();
        assert_eq!(remaining(&limiter).await, 0, "{text}");
        turn.cancel().await;
        assert_eq!(remaining(&limiter).await, 5_000, "{text}");
    }
}

pub async fn a_lower_cost_never_leaves_less_than_before(backend: impl Backend, clock: ManualClock) {
    for (seconds, left) in [(1, 3_200), (30, 6_000), (90, 6_000)] {
        let limiter = rate(&backend, &seconds.to_string(), "6k/min");
        let turn = estimate(&limiter, 3_000).await;
        clock.advance(Duration::from_secs(seconds));
        turn.settle(2_900).await.unwrap();
        assert_eq!(remaining(&limiter).await, left);
    }
}

pub async fn an_increase_is_charged_now_and_comes_back_first(
    backend: impl Backend,
    clock: ManualClock,
) {
    for text in &QUOTAS[..4] {
        let limiter = rate(&backend, text, text);
        let turn = estimate(&limiter, 3_000).await;
        clock.advance(Duration::from_secs(60));
        let _other = estimate(&limiter, 1_000).await;
        // The first charge has run out, so none of it comes back.
        for (cost, left) in [(3_500, 4_500), (3_200, 4_800), (1, 5_000)] {
            turn.settle(cost).await.unwrap();
            assert_eq!(remaining(&limiter).await, left, "{text} at {cost}");
        }
    }
}

pub async fn a_long_stream_is_settled_in_order_though_nobody_waits(
    backend: impl Backend,
    _: ManualClock,
) {
    for text in QUOTAS {
        let limiter = rate(&backend, text, text);
        let turn = estimate(&limiter, 100).await;
        (1..=300).for_each(|chunks| drop(turn.settle(chunks * 10).now_or_never()));
        turn.settle(3_001).await.unwrap();
        assert_eq!(remaining(&limiter).await, 2_999, "{text}");
        turn.cancel().await;
        assert_eq!(remaining(&limiter).await, 6_000, "{text}");
    }
}
