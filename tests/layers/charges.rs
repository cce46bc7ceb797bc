//! Handlers that read what is left, and settle afterwards.

use axum::{Extension, Router, extract::Path, routing::get};
use tokio::time::sleep;
use tower_weir::{Charges, Key, OnFailure, Quota, Rate, RateLimitLayer, RateLimiter, Rule};

use crate::{
    remote::{Health, Remote},
    support::{ms, send, statuses, to},
};

/// `/more/{cost}` settles with the limiter named "api".
fn routes() -> Router {
    let left = async |Extension(charges): Extension<Charges>| {
        let left = |charge: &tower_weir::Charge| {
            format!("{} {:?}", charge.limiter(), charge.budget().map(|budget| budget.remaining()))
        };
        charges.iter().map(left).collect::<Vec<_>>().join(", ")
    };
    let more = async |Extension(charges): Extension<Charges>, Path(cost): Path<u64>| {
        charges.get("api").unwrap().charge_more(cost).await.unwrap();
    };
    let refund = async |Extension(charges): Extension<Charges>| {
        sleep(ms(10)).await;
        let results = [charges.refund().await, charges.iter().next().unwrap().refund().await];
        format!("{results:?}")
    };
    Router::new()
        .route("/", get(left))
        .route("/more/{cost}", get(more))
        .route("/refund", get(refund))
}

fn exposing(limiter: &RateLimiter) -> RateLimitLayer {
    RateLimitLayer::global(limiter).expose_charges()
}

/// A limiter in this process, and one on a remote backend.
fn here_and_there(quota: &str) -> [RateLimiter; 2] {
    let builder = RateLimiter::builder("api", quota.parse::<Quota>().unwrap());
    [builder.clone().build(), builder.backend(Remote::default()).build()]
}

async fn remaining(limiter: &RateLimiter) -> u64 {
    limiter.peek(Key::SHARED).await.unwrap().remaining()
}

#[tokio::test]
async fn a_handler_has_no_charges_unless_they_are_turned_on() {
    let app = routes().layer(RateLimitLayer::global(Rate::per_day(1)));
    assert!(send(&app, to("/")).await.body.contains("Missing request extension"));
}

#[tokio::test(start_paused = true)]
async fn a_handler_reads_what_is_left_under_each_rule_that_applied_from_the_outside_in() {
    let inner = RateLimitLayer::all([
        Rule::global(Rate::per_day(10)).cost(|_| 3),
        Rule::global(Rate::per_day(10)).exempt(|_| true),
    ]);
    let outer = exposing(&RateLimiter::new("api", Rate::per_second(1).queue(1)));
    let app = routes().layer(inner.expose_charges()).layer(outer);
    assert_eq!(send(&app, to("/")).await.body, "api Some(0), rule-1 Some(7)");
    assert_eq!(send(&app, to("/")).await.body, "api Some(0), rule-1 Some(4)", "after a wait");
}

#[tokio::test(start_paused = true)]
async fn a_refund_gives_back_the_requests_cost_once() {
    for algorithm in ["", "fixed", "sliding"] {
        for limiter in here_and_there(&format!("10/day {algorithm}")) {
            let layer = RateLimitLayer::all([Rule::global(&limiter).cost(|_| 3)]);
            let app = routes().layer(layer.expose_charges());
            assert_eq!(statuses(&app, ["/", "/refund", "/refund"].map(to)).await, [200; 3]);
            assert_eq!(remaining(&limiter).await, 7, "{algorithm}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_refund_leaves_an_extra_charge_standing() {
    for limiter in here_and_there("10/day") {
        let handler = async |Extension(charges): Extension<Charges>| {
            charges.get("api").unwrap().charge_more(3).await.unwrap();
            charges.refund().await.unwrap();
        };
        let app = Router::new().route("/", get(handler)).layer(exposing(&limiter));
        assert_eq!(send(&app, to("/")).await.status, 200);
        assert_eq!(remaining(&limiter).await, 7);
    }
}

#[tokio::test(start_paused = true)]
async fn requests_that_overlap_are_each_refunded() {
    for algorithm in ["", "fixed", "sliding"] {
        for limiter in here_and_there(&format!("3/day {algorithm}")) {
            let app = routes().layer(exposing(&limiter));
            let refund = || send(&app, to("/refund"));
            tokio::join!(refund(), refund(), send(&app, to("/")));
            assert_eq!(remaining(&limiter).await, 2, "{algorithm}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_charge_beyond_the_quota_is_paid_for_by_later_requests() {
    for (quota, retry_after) in [
        ("10/10s", "21"),
        ("1/s pay-later", "29"),
        ("1/s warm-up=2s", "31"),
        ("10/10s fixed", "10"),
        ("10/10s sliding", "10"),
    ] {
        for limiter in here_and_there(quota) {
            let app = routes().layer(exposing(&limiter));
            assert_eq!(send(&app, to("/more/29")).await.status, 200, "{quota}");
            assert_eq!(
                send(&app, to("/")).await.header("retry-after"),
                Some(retry_after),
                "{quota}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_largest_extra_charge_does_not_wrap_round() {
    for limiter in ["", "fixed", "sliding"].map(|it| here_and_there(&format!("9/s {it}"))).concat()
    {
        let requests = ["/more/0", "/more/2", &format!("/more/{}", u64::MAX), "/"].map(to);
        assert_eq!(
            statuses(&routes().layer(exposing(&limiter)), requests).await,
            [200, 200, 200, 429]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_refund_that_a_backend_misses_is_an_error_and_the_others_are_made() {
    let remote = Remote::default();
    let shared = RateLimiter::builder("api", Rate::per_day(5)).backend(remote.clone()).build();
    let local = RateLimiter::new("user", Rate::per_day(5));
    let app = routes().layer(exposing(&local)).layer(exposing(&shared));
    let request = tokio::spawn(send(&app, to("/refund")));
    sleep(ms(5)).await;
    remote.server().health = Health::Silent;
    assert!(request.await.unwrap().body.starts_with("[Err(Unavailable"));
    assert_eq!(remaining(&local).await, 5);
}

#[tokio::test(start_paused = true)]
async fn during_an_outage_a_handler_settles_with_whoever_counted() {
    for (policy, left) in [(OnFailure::Local, "api Some(2)"), (OnFailure::Allow, "api None")] {
        let remote = Remote::default();
        remote.server().health = Health::Failing;
        let limiter = RateLimiter::builder("api", Rate::per_day(5)).backend(remote);
        let app = routes().layer(exposing(&limiter.on_failure(policy).build()));
        assert_eq!(send(&app, to("/refund")).await.body, "[Ok(()), Ok(())]");
        assert_eq!(send(&app, to("/more/1")).await.status, 200);
        assert_eq!(send(&app, to("/")).await.body, left);
    }
}

#[tokio::test(start_paused = true)]
async fn an_extra_charge_counts_under_the_quota_that_was_set_meanwhile() {
    for limiter in here_and_there("5/day") {
        let operator = limiter.clone();
        let handler = async move |Extension(charges): Extension<Charges>| {
            operator.set_quota(Rate::per_day(9).fixed_window()).await.unwrap();
            charges.get("api").unwrap().charge_more(3).await.unwrap();
        };
        let app = Router::new().route("/", get(handler)).layer(exposing(&limiter));
        assert_eq!(send(&app, to("/")).await.status, 200);
        assert_eq!(remaining(&limiter).await, 6);
    }
}
