//! `RateLimiter::charge` on each backend.

use std::{cell::Cell, time::Duration};

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};
use tower_weir::ManualClock;

use crate::{
    each_backend::on_each_backend,
    suite::Backend,
    support::{LONG, millis, rate},
};

on_each_backend!(workers_that_overestimate_go_on_with_what_comes_back);

/// The clock stands still, so only refunds can move the line.
async fn workers_that_overestimate_go_on_with_what_comes_back(
    backend: impl Backend,
    _: ManualClock,
) {
    for text in
        ["10000/min", "10000/min fixed", "10000/min calendar", "10000/min sliding", "10000/month"]
    {
        let (limiter, running) = (rate(&backend, text, text), Cell::new(0));
        let worker = async |_| {
            for _ in 0..4 {
                let charge = limiter.charge("k", 1_000, Duration::MAX).await.unwrap();
                assert!(running.replace(running.get() + 1) < 10, "{text}");
                sleep(millis(10)).await;
                running.set(running.get() - 1);
                charge.settle(100).await.unwrap();
            }
        };
        timeout(LONG, join_all((0..20).map(worker))).await.expect(text);
        assert_eq!(limiter.peek("k").await.unwrap().remaining(), 2_000, "{text}");
    }
}
