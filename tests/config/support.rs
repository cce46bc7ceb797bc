use std::{net::SocketAddr, time::Duration};

use axum::{
    Extension, Router,
    body::{Body, to_bytes},
    extract::{ConnectInfo, Request},
    http::request::Builder,
    response::Response,
};
use tower::ServiceExt;
use tower_weir::{Charges, Refusal, config::Limits};

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn limits(text: &str) -> Limits {
    Limits::builder().expose_charges().parse(text).unwrap()
}

/// Answers with the names of the quotas that the request has met.
pub async fn met(Extension(charges): Extension<Charges>) -> String {
    Vec::from_iter(charges.iter().map(|charge| charge.limiter())).join(" ")
}

/// Answers every request with "ok".
pub fn app(limits: &Limits) -> Router {
    Router::new().fallback(async || "ok").layer(limits.layer())
}

/// `line` is a target, with a method before it unless that is GET.
pub fn to(line: &str) -> Builder {
    let (method, target) = line.split_once(' ').unwrap_or(("GET", line));
    from("192.0.2.1", Request::builder().method(method).uri(target))
}

pub fn from(address: &str, request: Builder) -> Builder {
    request.extension(ConnectInfo(SocketAddr::new(address.parse().unwrap(), 40_000)))
}

/// The response holds its slots until it is dropped.
pub fn send(app: &Router, request: Builder) -> impl Future<Output = Response> + use<> {
    let call = app.clone().oneshot(request.body(Body::empty()).unwrap());
    async { call.await.unwrap() }
}

pub async fn text(response: Response) -> String {
    String::from_utf8(to_bytes(response.into_body(), usize::MAX).await.unwrap().into()).unwrap()
}

/// The rule that refuses the request, or "ok".
pub async fn verdict(app: &Router, request: Builder) -> String {
    let response = send(app, request).await;
    match response.extensions().get::<Refusal>() {
        Some(refusal) => refusal.limiter().into(),
        None => text(response).await,
    }
}

/// How many of twenty pass, one after another.
pub async fn passes(app: &Router, request: impl Fn() -> Builder) -> usize {
    let mut passed = 0;
    for _ in 0..20 {
        passed += usize::from(send(app, request()).await.status() == 200);
    }
    passed
}
