use std::{
    convert::Infallible,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{
    Router,
    body::{Body, to_bytes},
    extract::{ConnectInfo, Request},
    http::{HeaderMap, HeaderValue, request::Builder},
    response::IntoResponse,
    routing::{Route, get},
};
use tokio::time::Instant;
use tower::{Layer, Service, ServiceExt};
use tower_weir::{Head, Key, Rate, RateLimitLayer, RateLimiter};

pub use crate::log::Log;

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A router that answers "ok" at `/`, under `layer`.
pub fn app<L>(layer: L) -> Router
where
    L: Layer<Route> + Clone + Send + Sync + 'static,
    L::Service: Service<Request, Response: IntoResponse, Error = Infallible, Future: Send>,
    L::Service: Clone + Send + Sync + 'static,
{
    Router::new().route("/", get(async || "ok")).layer(layer)
}

pub fn by_user(head: &mut Head) -> Option<Key> {
    head.header("user-id")
}

pub fn to(uri: &str) -> Builder {
    Request::builder().uri(uri)
}

pub fn from_user(user: &str) -> Builder {
    to("/").header("user-id", user)
}

pub fn from_peer(address: &str) -> Builder {
    to("/").extension(ConnectInfo(SocketAddr::new(address.parse().unwrap(), 40_000)))
}

pub fn raw(bytes: &[u8]) -> HeaderValue {
    HeaderValue::from_bytes(bytes).unwrap()
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
    /// On tokio's clock.
    pub took: Duration,
}

impl Answer {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).expect(&self.body)
    }
}

pub fn empty(request: Builder) -> Request {
    request.body(Body::empty()).unwrap()
}

pub fn send<S>(service: &S, request: Builder) -> impl Future<Output = Answer> + use<S>
where
    S: Service<Request, Response: IntoResponse, Error: std::fmt::Debug> + Clone,
{
    let call = service.clone().oneshot(empty(request));
    async move {
        let start = Instant::now();
        let (parts, body) = call.await.unwrap().into_response().into_parts();
        let body = String::from_utf8(to_bytes(body, usize::MAX).await.unwrap().into()).unwrap();
        Answer {
            status: parts.status.as_u16(),
            headers: parts.headers,
            body,
            took: start.elapsed(),
        }
    }
}

/// Sends the requests one after another.
pub async fn statuses(app: &Router, requests: impl IntoIterator<Item = Builder>) -> Vec<u16> {
    let mut statuses = Vec::new();
    for request in requests {
        statuses.push(send(app, request).await.status);
    }
    statuses
}

/// How many direct calls for `key` pass, of `tries` in a row.
pub async fn passes(limiter: &RateLimiter, key: impl Into<Key>, tries: usize) -> usize {
    let (key, mut passed) = (key.into(), 0);
    for _ in 0..tries {
        passed += usize::from(limiter.try_acquire(key.clone()).await.is_ok());
    }
    passed
}

/// The key that a layer on a router finds for `request`.
pub async fn key_of<K: Into<Key>>(
    find: impl Fn(&mut Head) -> Option<K> + Send + Sync + 'static,
    request: Builder,
) -> Option<Key> {
    let (found, noted) = {
        let found = Arc::new(Mutex::new(None));
        (Arc::clone(&found), found)
    };
    let layer = RateLimitLayer::new(Rate::per_second(1), move |head| {
        noted.lock().unwrap().insert(find(head).map(Into::into)).clone()
    });
    let routes = Router::new().route("/sku/{sku}", get(async || "ok")).fallback(async || "ok");
    assert_eq!(send(&routes.layer(layer), request).await.status, 200);
    found.lock().unwrap().take().expect("the closure ran")
}
