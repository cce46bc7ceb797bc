//! Requests that wait under several rules.

use std::{convert::Infallible, time::Duration};

use http::{Request, Response};
use tokio::task::JoinHandle;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Key, LocalBackend, ManualClock, RateLimitLayer, RateLimiter, Rule};

use super::Backend;
use crate::support::{eventually, millis, rate};

fn send(layer: &RateLimitLayer) -> JoinHandle<u16> {
    let service = layer.layer(service_fn(async |_| Ok::<_, Infallible>(Response::new(()))));
    tokio::spawn(async { service.oneshot(Request::new(())).await.unwrap().status().as_u16() })
}

async fn owed_for(limiter: &RateLimiter) -> Duration {
    limiter.peek(Key::SHARED).await.unwrap().reset_after()
}

async fn until_owed(limiter: &RateLimiter, owed: u64) {
    eventually("the turn is booked", async || owed_for(limiter).await == millis(owed)).await;
}

pub async fn only_the_slowest_is_booked_and_the_others_are_charged_at_its_turn(
    backend: impl Backend,
    clock: ManualClock,
) {
    let here = LocalBackend::builder().clock(clock.clone()).build();
    for (slow, quick) in [
        (rate(&backend, "slow-1", "1/10s"), rate(&backend, "quick-1", "1/s")),
        (rate(&backend, "slow-2", "1/10s"), rate(&here, "quick-2", "1/s")),
        (rate(&here, "slow-3", "1/10s"), rate(&backend, "quick-3", "1/s")),
    ] {
        for rules in [[&slow, &quick], [&quick, &slow]] {
            let layer = RateLimitLayer::all(rules.map(Rule::global)).wait_up_to(millis(10_500));
            assert_eq!(send(&layer).await.unwrap(), 200);

            // The quick rule has room, and must keep it.
            clock.advance(millis(1_000));
            let waiter = send(&layer);
            until_owed(&slow, 19_000).await;
            assert_eq!(owed_for(&quick).await, Duration::ZERO);
            assert_eq!(send(&layer).await.unwrap(), 429, "its turn is 19 s off");

            // Somebody else takes that room just before the turn, so it waits again.
            clock.advance(millis(8_500));
            quick.try_acquire(Key::SHARED).await.unwrap();
            clock.advance(millis(500));
            until_owed(&quick, 1_500).await;
            assert!(!waiter.is_finished());
            clock.advance(millis(500));
            assert_eq!(waiter.await.unwrap(), 200);

            // This time the second wait would be too long, so the first turn is given back.
            let waiter = send(&layer);
            until_owed(&slow, 19_500).await;
            quick.reserve(Key::SHARED, 1, Duration::MAX).await.unwrap();
            clock.advance(millis(9_400));
            for _ in 0..2 {
                quick.reserve(Key::SHARED, 1, Duration::MAX).await.unwrap();
            }
            clock.advance(millis(100));
            assert_eq!(waiter.await.unwrap(), 429);
            assert_eq!(owed_for(&slow).await, Duration::ZERO);
            clock.advance(millis(5_000));
        }
    }
}
