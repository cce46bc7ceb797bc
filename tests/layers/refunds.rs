//! A layer that refunds by the response, and rules under a plan.

use axum::{Extension, Router, extract::Path, http::StatusCode, routing::get};
use tower_weir::{
    Charges, ConcurrencyLayer, Key, Quota, QuotaHeaders, Rate, RateLimitLayer, RateLimiter, Rule,
};

use crate::{
    remote::Remote,
    support::{app, send, statuses, to},
};

fn unless_it_fails(layer: RateLimitLayer) -> RateLimitLayer {
    layer.refund_if(|response| response.status.is_server_error())
}

async fn remaining(limiter: &RateLimiter) -> u64 {
    limiter.peek(Key::SHARED).await.unwrap().remaining()
}

#[tokio::test(start_paused = true)]
async fn a_5xx_costs_nothing_under_any_rule() {
    let here = RateLimiter::new("here", Quota::per_month(9));
    let there = RateLimiter::builder("there", Rate::per_day(9)).backend(Remote::default()).build();
    let answer = async |Path(status): Path<u16>| StatusCode::from_u16(status).unwrap();
    let layer = RateLimitLayer::all([Rule::global(&here).cost(|_| 2), Rule::global(&there)]);
    let app = Router::new().route("/{status}", get(answer)).layer(unless_it_fails(layer));
    let paths = ["/200", "/500", "/404", "/503"];
    assert_eq!(statuses(&app, paths.map(to)).await, [200, 500, 404, 503]);
    assert_eq!((remaining(&here).await, remaining(&there).await), (5, 7));
}

#[tokio::test]
async fn a_busy_slot_neither_spends_the_month_nor_sends_the_client_away_until_its_end() {
    let monthly = RateLimiter::new("month", Quota::per_month(1));
    let layer = RateLimitLayer::global(&monthly).quota_headers(QuotaHeaders::XRateLimit);
    let slots = tower_weir::ConcurrencyLimiter::new("slots", 1);
    let app = app(ConcurrencyLayer::global(&slots)).layer(unless_it_fails(layer));
    let permit = slots.acquire(Key::SHARED).await.unwrap();
    let busy = send(&app, to("/")).await;
    assert_eq!((busy.status, busy.header("retry-after")), (503, Some("1")));
    assert_eq!(busy.header("x-ratelimit-remaining"), Some("1"));
    drop(permit);
    assert_eq!(statuses(&app, [to("/"), to("/")]).await, [200, 429]);
}

#[tokio::test]
async fn the_layer_refunds_what_a_handler_has_settled_and_not_what_it_has_refunded() {
    let tokens = RateLimiter::new("tokens", Quota::per_month(100));
    let fail = async |Extension(charges): Extension<Charges>, Path(cost): Path<u64>| {
        let charge = charges.get("tokens").unwrap();
        if cost == 0 { charge.refund().await } else { charge.settle(cost).await }.unwrap();
        StatusCode::BAD_GATEWAY
    };
    let layer = RateLimitLayer::all([Rule::global(&tokens).cost(|_| 10)]).expose_charges();
    let app = Router::new().route("/{cost}", get(fail)).layer(unless_it_fails(layer));
    tokens.try_acquire_many(Key::SHARED, 50).await.unwrap();
    for path in ["/0", "/3", "/30"] {
        assert_eq!(
            (send(&app, to(path)).await.status, remaining(&tokens).await),
            (502, 50),
            "{path}"
        );
    }
}

#[cfg(feature = "governor")]
#[test]
#[should_panic = "limiter \"api\" has none"]
fn a_backend_that_cannot_refund_is_found_at_set_up() {
    let backend = tower_weir::governor::GovernorBackend::new();
    let limiter = RateLimiter::builder("api", Rate::per_second(1)).backend(backend).build();
    let _ = unless_it_fails(RateLimitLayer::global(limiter));
}

#[tokio::test]
async fn a_handle_under_a_plan_brings_it_to_a_layer_unless_the_rule_gives_another() {
    let limiter = RateLimiter::new("api", Rate::per_day(1));
    let rule = Rule::global(limiter.under(Rate::per_day(2)))
        .quota(|req| req.header("paid").map(|_| Rate::per_day(3)));
    let app = app(RateLimitLayer::all([rule]));
    assert_eq!(statuses(&app, [to("/"), to("/"), to("/")]).await, [200, 200, 429]);
    assert_eq!(statuses(&app, [(); 2].map(|()| to("/").header("paid", "1"))).await, [200, 429]);
}
