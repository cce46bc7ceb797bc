//! Requests that wait in a layer.

use axum::{Router, routing::get};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use tower_weir::{ConcurrencyLayer, Key, Rate, RateLimitLayer, RateLimiter, Rule};

use crate::{
    remote::Remote,
    support::{Log, app, by_user, from_user, ms, send, to},
};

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
async fn requests_that_one_rule_held_back_still_go_at_the_pace_of_the_other() {
    let (paced, bytes) = (Rate::per_second(1).burst(1), Rate::per_second(100).pay_later());
    let remote = |name, quota| RateLimiter::builder(name, quota).backend(Remote::default()).build();
    for (paced, bytes) in [
        (RateLimiter::new("paced", paced), RateLimiter::new("bytes", bytes)),
        (remote("paced", paced), remote("bytes", bytes)),
    ] {
        let size = Rule::global(bytes).cost(|req| req.uri.query().unwrap().parse().unwrap());
        let (app, start) =
            (app(RateLimitLayer::all([Rule::global(paced), size]).wait()), Instant::now());
        let goes_at = async |second: u64| {
            sleep(ms(1_000 * second)).await;
            let answer = send(&app, to(if second == 0 { "/?1100" } else { "/?1" })).await;
            (answer.status, start.elapsed().as_millis())
        };
        let expected = [0, 10, 11, 12, 13, 14, 15, 16, 17, 18].map(|second| (200, second * 1_000));
        assert_eq!(join_all((0..10).map(goes_at)).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_waits_for_its_own_key_delays_nobody_else() {
    let rules = [Rule::new(Rate::per_minute(1), by_user), Rule::global(Rate::per_second(1))];
    let app = app(RateLimitLayer::all(rules).wait());
    assert_eq!(send(&app, from_user("pushy")).await.took, ms(0));
    let pushy = [(); 20].map(|()| tokio::spawn(send(&app, from_user("pushy"))));
    sleep(ms(1_000)).await;
    assert_eq!(send(&app, from_user("patient")).await.took, ms(0));
    assert_eq!(join_all(pushy).await.pop().unwrap().unwrap().took, ms(20 * 60_000));
}

#[tokio::test(start_paused = true)]
async fn a_cost_that_always_waits_is_told_to_retry_when_the_longest_wait_is_used_up() {
    let slow = RateLimiter::new("slow", Rate::new(1, ms(3_000)));
    let queued = Rule::global(RateLimiter::new("queued", Rate::per_second(1).queue(5))).cost(|_| 3);
    let app = app(RateLimitLayer::all([Rule::global(&slow), queued]).wait_up_to(ms(4_000)));
    slow.try_acquire(Key::SHARED).await.unwrap();
    let refused = send(&app, to("/")).await;
    assert_eq!((refused.took, refused.header("retry-after")), (ms(3_000), Some("2")));
    assert_eq!(refused.json()["limit"], "queued");
    assert_eq!(send(&app, to("/")).await.took, ms(2_000), "its turn under the other came back");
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
async fn a_request_that_its_quota_gives_no_turn_is_not_refused_for_too_many_waiters() {
    let no_queue = RateLimiter::builder("api", Rate::per_day(1)).max_waiters(0).build();
    let long_queue = RateLimiter::new("api", Rate::per_second(1).queue(1_000));
    for (limiter, requests) in [(no_queue, 2), (long_queue, 1_002)] {
        let log = Log::start();
        volley(&app(RateLimitLayer::global(limiter)), requests).await;
        assert_eq!(log.take().concat().matches("reason=OverQuota").count(), 1);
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
