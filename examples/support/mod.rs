//! Lets the short examples play their own client, with no socket.
#![allow(dead_code, reason = "each example uses some of it")]

use std::net::SocketAddr;

use axum::{
    Router,
    body::{Body, to_bytes},
    extract::ConnectInfo,
    http::{Response, request::Builder},
};
use tower::ServiceExt;

/// Sends `request` to `app` as if it came from the address `192.0.2.{client}`.
pub async fn start(app: &Router, client: u8, request: Builder, body: &str) -> Response<Body> {
    let peer = ConnectInfo(SocketAddr::from(([192, 0, 2, client], 40_000)));
    let request = request.extension(peer).body(body.to_owned()).expect("a valid request");
    let Ok(response) = app.clone().oneshot(request).await;
    response
}

pub async fn read(response: Response<Body>) -> Response<String> {
    let (head, body) = response.into_parts();
    let body = to_bytes(body, usize::MAX).await.expect("a body in memory");
    Response::from_parts(head, String::from_utf8_lossy(&body).into_owned())
}

/// A request with no body, and the whole of its response.
pub async fn send(app: &Router, client: u8, request: Builder) -> Response<String> {
    read(start(app, client, request, "").await).await
}
