//! Requests that wait in a layer.

use axum::{Router, routing::get};
use futures_util::future::join_all;
use tokio::time::{sleep, timeout};
use tower_weir::{ConcurrencyLayer, Rate, RateLimitLayer, RateLimiter, Rule};

use crate::support::{app, ms, send, to};

/// The status and the milliseconds of each of `count` requests that arrive together.
async fn volley(app: &Router, count: usize) -> Vec<(u16, u128)> {
    let answers = join_all((0..count).map(|_| send(app, to("/")))).await;
    answers.iter().map(|answer| (answer.status, answer.took.as_millis())).collect()
}

#[tokio::test(start_paused = true)]
async fn a_rate_layer_waits_only_in_the_quotas_queue_unless_told() {
    let spaced = || RateLimitLayer::global(Rate::per_second(2).burst(1));
    let queued = || RateLimitLayer::global(Rate::per_second(2).queue(2));
    let refused = (429, 0);
    for (layer, expected) in [
        (spaced(), [(200, 0), refused, refused, refused]),
        (spaced().wait(), [(200, 0), (200, 500), (200, 1_000), (200, 1_500)]),
        (spaced().wait_up_to(ms(1_000)), [(200, 0), (200, 500), (200, 1_000), refused]),
        (queued(), [(200, 0), (200, 500), (200, 1_000), refused]),
        (queued().wait(), [(200, 0), (200, 500), (200, 1_000), refused]),
        (queued().wait_up_to(ms(999)), [(200, 0), (200, 500), refused, refused]),
    ] {
        assert_eq!(volley(&app(layer), 4).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn under_several_rules_a_request_waits_for_the_slowest_and_only_in_a_queue() {
    let with_third = |third: Rate| {
        app(RateLimitLayer::all([
            Rule::global(Rate::per_second(10).queue(9)),
            Rule::global(Rate::per_second(2).queue(9)),
            Rule::global(third),
        ]))
    };
    let (spaced, hourly) = (with_third(Rate::per_second(3)), with_third(Rate::per_hour(3)));
    assert_eq!(volley(&spaced, 4).await, [(200, 0), (200, 500), (200, 1_000), (200, 1_500)]);
    assert_eq!(volley(&hourly, 4).await, [(200, 0), (200, 500), (200, 1_000), (429, 1_500)]);
    assert_eq!(volley(&hourly, 1).await, [(429, 0)]);
}

#[tokio::test(start_paused = true)]
async fn the_limiters_bound_on_waiters_holds_in_a_layer() {
    let limiter = |quota| RateLimiter::builder("api", quota).max_waiters(1).build();
    for layer in [
        RateLimitLayer::global(limiter(Rate::per_second(1).burst(1))).wait(),
        RateLimitLayer::global(limiter(Rate::per_second(1).queue(9))),
    ] {
        assert_eq!(volley(&app(layer), 3).await, [(200, 0), (200, 1_000), (429, 0)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_leaves_while_waiting_gives_its_turn_back_under_every_rule() {
    let daily = RateLimiter::new("daily", Rate::per_day(2).fixed_window());
    let rules = [Rule::global(daily), Rule::global(Rate::per_second(1).queue(5))];
    let app = app(RateLimitLayer::all(rules));
    assert_eq!(volley(&app, 1).await, [(200, 0)]);
    assert!(timeout(ms(400), send(&app, to("/"))).await.is_err());
    assert_eq!(volley(&app, 1).await, [(200, 600)]);
}

#[tokio::test(start_paused = true)]
async fn a_concurrency_layer_refuses_at_once_unless_told_to_wait() {
    let slow = Router::new().route("/", get(async || sleep(ms(100)).await));
    let one = || ConcurrencyLayer::global(1);
    for (layer, expected) in [
        (one(), [(200, 100), (503, 0), (503, 0)]),
        (one().wait(), [(200, 100), (200, 200), (200, 300)]),
        (one().wait_up_to(ms(150)), [(200, 100), (200, 200), (503, 150)]),
    ] {
        assert_eq!(volley(&slow.clone().layer(layer), 3).await, expected);
    }
}
