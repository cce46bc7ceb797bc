//! What a refused request is answered.

use std::sync::{Arc, Mutex};

use axum::{
    Json, Router,
    http::{Response, StatusCode},
    response::{Html, IntoResponse},
    routing::get,
};
use http_body_util::Full;
use serde_json::json;
use tower_weir::{
    ConcurrencyLayer, ConcurrencyLimiter, Head, Key, MissingKey, Rate, RateLimitLayer, RateLimiter,
    Refusal, Rule,
};

use crate::support::{Answer, Log, app, by_user, from_user, ms, send, to};

/// The answer to the second of two requests.
async fn second(app: &Router) -> Answer {
    assert_eq!(send(app, from_user("alice")).await.status, 200);
    send(app, from_user("alice")).await
}

fn one_a_minute() -> RateLimitLayer {
    RateLimitLayer::new(RateLimiter::new("user", Rate::per_minute(1)), by_user)
}

#[tokio::test(start_paused = true)]
async fn a_refusal_is_a_problem_document_that_names_the_limit() {
    let refused = second(&app(one_a_minute())).await;
    assert_eq!(refused.status, 429);
    assert_eq!(refused.header("content-type"), Some("application/problem+json"));
    assert_eq!(refused.header("content-length"), Some(refused.body.len().to_string().as_str()));
    let (title, detail) = ("Too Many Requests", "the quota is used up");
    assert_eq!(
        refused.json(),
        json!({ "title": title, "status": 429, "detail": detail, "limit": "user" })
    );
}

#[tokio::test]
async fn a_full_concurrency_limit_is_a_503_with_a_hint_to_retry() {
    let slots = ConcurrencyLimiter::new("checkout", 1);
    let _held = slots.acquire(Key::SHARED).await.unwrap();
    let refused = send(&app(ConcurrencyLayer::global(slots)), to("/")).await;
    assert_eq!((refused.status, refused.header("retry-after")), (503, Some("1")));
    assert_eq!(refused.json()["limit"], "checkout");
}

#[tokio::test(start_paused = true)]
async fn retry_after_is_rounded_up_and_never_zero() {
    for (wait, expected) in
        [(200, "1"), (1_000, "1"), (1_001, "2"), (9_500, "10"), (99_000, "99"), (99_001, "100")]
    {
        let refused = second(&app(RateLimitLayer::global(Rate::new(1, ms(wait))))).await;
        assert_eq!(refused.header("retry-after"), Some(expected));
    }
}

#[tokio::test]
async fn a_key_shows_in_no_response_or_log_and_a_name_stays_data() {
    let (log, name) = (Log::start(), r#"say "hi" \ <b>"#);
    let limiter = RateLimiter::new(name, Rate::per_day(1));
    let layer = RateLimitLayer::new(limiter, |req| req.query("user"));
    let app = app(layer.quota_headers(tower_weir::QuotaHeaders::Draft8));
    let hostile = || to("/?user=secret%22%0D%0AX-Forged:%20%27%29;redis.call(%27flushall");
    assert_eq!(send(&app, hostile()).await.status, 200);
    let refused = send(&app, hostile()).await;
    assert_eq!(refused.json()["limit"], name);
    let events = log.take();
    assert_eq!(events.len(), 1);
    assert!(!format!("{refused:?} {events:?}").contains("secret"));
}

#[tokio::test]
async fn both_layers_take_another_status() {
    let refused = second(&app(one_a_minute().status(StatusCode::SERVICE_UNAVAILABLE))).await;
    assert_eq!((refused.status, &refused.json()["status"]), (503, &json!(503)));
    let unnamed = StatusCode::from_u16(444).unwrap();
    let refused = send(&app(ConcurrencyLayer::global(0).status(unnamed)), to("/")).await;
    assert_eq!((refused.status, &refused.json()["title"]), (444, &json!("Refused")));
}

#[tokio::test(start_paused = true)]
async fn an_own_response_sees_the_refusal_and_the_request_and_gains_retry_after() {
    let layer = one_a_minute().status(StatusCode::IM_A_TEAPOT).on_refusal(|refusal, req| {
        let body = json!({ "code": refusal.limiter(), "message": req.uri.path() });
        (StatusCode::FORBIDDEN, Json(body)).into_response()
    });
    let refused = second(&app(layer)).await;
    assert_eq!((refused.status, refused.header("retry-after")), (403, Some("60")));
    assert_eq!(refused.json(), json!({ "code": "user", "message": "/" }));
}

#[tokio::test]
async fn an_own_response_keeps_its_retry_after_and_may_have_any_body() {
    let layer = one_a_minute().on_refusal(|_, _| {
        Response::builder().header("retry-after", "7").body(Full::from("later")).unwrap()
    });
    let refused = second(&app(layer)).await;
    assert_eq!((refused.header("retry-after"), &*refused.body), (Some("7"), "later"));
    assert_eq!(refused.header("content-length"), Some("5"));
}

#[tokio::test]
async fn a_busy_page_may_be_a_200() {
    let layer = ConcurrencyLayer::global(0).on_refusal(|_, _| Html("<p>busy").into_response());
    let refused = send(&app(layer), to("/")).await;
    assert_eq!((refused.status, &*refused.body), (200, "<p>busy"));
}

#[tokio::test(start_paused = true)]
async fn an_inspector_sees_who_was_refused_and_leaves_the_response_alone() {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let inspect = {
        let seen = Arc::clone(&seen);
        move |refusal: &Refusal, key: &Key, req: &mut Head| {
            let line = format!("{} {:?} {key} {}", refusal.limiter(), refusal.reason(), req.uri);
            seen.lock().unwrap().push(line);
        }
    };
    let rate = RateLimitLayer::all([
        Rule::global(Rate::per_day(99)),
        Rule::new(Rate::per_day(1), by_user).on_missing_key(MissingKey::Refuse),
    ]);
    let app_with_rate = app(rate.inspect_refusal(inspect.clone()));
    assert_eq!(send(&app_with_rate, from_user("alice")).await.status, 200);
    assert_eq!(
        send(&app_with_rate, from_user("alice").uri("/?again")).await.json()["limit"],
        "rule-2"
    );
    assert_eq!(send(&app_with_rate, to("/")).await.status, 429);

    let slots = ConcurrencyLimiter::new("slots", 1);
    let _taken = slots.acquire("bob").await.unwrap();
    for wait in [0, 50] {
        let layer = ConcurrencyLayer::new(&slots, by_user).wait_up_to(ms(wait));
        let answer = send(&app(layer.inspect_refusal(inspect.clone())), from_user("bob")).await;
        assert_eq!((answer.status, answer.took), (503, ms(wait)));
    }
    let busy = "slots Busy bob /";
    let expected = ["rule-2 OverQuota alice /?again", "rule-2 MissingKey SHARED /", busy, busy];
    assert_eq!(*seen.lock().unwrap(), expected);
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_returns_a_refusal_answers_as_its_limiters_layer_would() {
    let (spent, busy) =
        (RateLimiter::new("spent", Rate::per_hour(1)), ConcurrencyLimiter::new("busy", 1));
    spent.try_acquire(Key::SHARED).await.unwrap();
    let _taken = busy.acquire(Key::SHARED).await.unwrap();
    let mut cases = Vec::new();
    for rate in [spent, RateLimiter::new("closed", Rate::per_hour(0))] {
        let refusal = rate.try_acquire(Key::SHARED).await.unwrap_err();
        cases.push((refusal, app(RateLimitLayer::global(rate)), 429));
    }
    for slots in [busy, ConcurrencyLimiter::new("closed", 0)] {
        let refusal = slots.try_acquire(Key::SHARED).await.unwrap_err();
        cases.push((refusal, app(ConcurrencyLayer::global(slots)), 503));
    }
    for (refusal, layered, status) in cases {
        let handler = Router::new().route("/", get(async move || Err::<(), _>(refusal)));
        let (ours, theirs) = (send(&handler, to("/")).await, send(&layered, to("/")).await);
        assert_eq!((ours.status, ours.headers, ours.body), (status, theirs.headers, theirs.body));
    }
}
