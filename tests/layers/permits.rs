//! How long a request holds its slot.

use std::io;

use axum::{
    Router,
    body::{Body, HttpBody},
    routing::get,
};
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use tokio::time::sleep;
use tower::ServiceExt;
use tower_weir::{ConcurrencyLayer, Rate, RateLimitLayer};

use crate::support::{by_user, empty, from_user, ms, send, to};

/// Routes that hold on to their request in different ways.
pub fn routes() -> Router {
    let chunk = || stream::iter([Ok::<_, io::Error>("chunk")]);
    let broken = || stream::iter([Err(io::Error::other("the disk failed"))]);
    let panics = async || {
        sleep(ms(50)).await;
        "a number".parse::<u8>().expect("the handler panics").to_string()
    };
    Router::new()
        .route("/", get(async || "ok"))
        .route("/stream", get(async move || Body::from_stream(chunk().chain(chunk()))))
        .route("/endless", get(async move || Body::from_stream(chunk().chain(stream::pending()))))
        .route("/broken", get(async move || Body::from_stream(chunk().chain(broken()))))
        .route("/stuck", get(std::future::pending::<()>))
        .route("/panic", get(panics))
}

pub async fn open(app: &Router, path: &str) -> Body {
    app.clone().oneshot(empty(from_user("alice").uri(path))).await.unwrap().into_body()
}

#[tokio::test]
async fn a_slot_is_held_until_the_body_ends_or_fails_though_nobody_drops_it() {
    let app = routes().layer(ConcurrencyLayer::global(1));
    for (path, frames) in [("/", 1), ("/stream", 3), ("/broken", 2)] {
        let mut body = open(&app, path).await;
        for _ in 0..frames {
            assert_eq!(send(&app, to("/")).await.status, 503, "{path}");
            body.frame().await;
        }
        assert_eq!(send(&app, to("/")).await.status, 200, "{path}");
    }
}

#[tokio::test]
async fn one_users_open_stream_takes_no_slot_of_another() {
    let app = routes().layer(ConcurrencyLayer::new(1, by_user));
    let _open = open(&app, "/endless").await;
    assert_eq!(send(&app, from_user("alice")).await.status, 503);
    assert_eq!(send(&app, from_user("bob")).await.status, 200);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_dropped_or_panics_wakes_the_next_waiter_at_once() {
    for path in ["/stuck", "/endless", "/panic"] {
        let app = routes().layer(ConcurrencyLayer::global(1).wait_up_to(ms(1_000)));
        let [holder, leaver, stayer] =
            [path, "/", "/"].map(|to_| tokio::spawn(send(&app, to(to_))));
        sleep(ms(20)).await;
        leaver.abort();
        sleep(ms(30)).await;
        if path != "/panic" {
            holder.abort();
        }
        let answer = stayer.await.unwrap();
        assert_eq!((answer.status, answer.took), (200, ms(50)), "{path}");
        assert_eq!(holder.await.unwrap_err().is_panic(), path == "/panic");
    }
}

#[tokio::test]
async fn a_body_still_tells_its_length_and_its_end() {
    let routes = routes().route("/empty", get(async || ()));
    let app =
        routes.layer(ConcurrencyLayer::global(9)).layer(RateLimitLayer::global(Rate::per_day(3)));
    let shape = async |path| {
        let body = open(&app, path).await;
        (body.size_hint().exact(), body.is_end_stream())
    };
    assert_eq!(shape("/").await, (Some(2), false));
    assert_eq!(shape("/empty").await, (Some(0), true));
    assert_eq!(shape("/stream").await, (None, false));
    assert!(matches!(shape("/").await, (Some(50..), false)), "a refusal");
}
