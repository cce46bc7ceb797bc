use std::{
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use http::{Request, Version, header::EXPECT};
use http_body::Body;
use tokio::sync::Semaphore;
use tower::Service;
use tower_layer::Layer;

use super::body::{Bounds, DrainBody};

/// Reads and discards what is left of a request body that nobody read, so that the client gets its
/// answer. Add it outermost.
///
/// A server that refuses an upload closes the connection while the client is still sending. Many
/// clients then see a broken pipe and not the 429, and nginx answers 502 and takes the server for
/// dead. With this layer the response goes out at once, and a task on the tokio runtime reads the
/// rest. Beyond any of its three bounds, the connection closes as it would without the layer.
///
/// It never asks for a body that waits on `Expect: 100-continue`.
///
/// ```
/// use axum::{Router, routing::post};
/// use tower_weir::{DrainLayer, Rate, RateLimitLayer};
///
/// let app: Router = Router::new()
///     .route("/upload", post(async |file: String| file.len().to_string()))
///     .layer(RateLimitLayer::new(Rate::per_minute(5), |req| req.client_ip()))
///     .layer(DrainLayer::new());
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct DrainLayer(Arc<Bounds>);

impl DrainLayer {
    /// Drains up to 16 MiB of a body, for up to 5 s, and up to 1,000 bodies at once.
    pub fn new() -> Self {
        let places = Arc::new(Semaphore::new(1_000));
        Self(Arc::new(Bounds { bytes: 16 << 20, time: Duration::from_secs(5), places }))
    }

    /// How much of one body is drained. One that is known to have more left is not begun.
    pub fn max_bytes(self, bytes: u64) -> Self {
        self.with(|bounds| bounds.bytes = bytes)
    }

    /// For how long one body is drained.
    pub fn max_time(self, time: Duration) -> Self {
        self.with(|bounds| bounds.time = time)
    }

    /// How many bodies are drained at once, by this layer and its clones together.
    pub fn max_bodies(self, bodies: usize) -> Self {
        let places = Semaphore::new(bodies.min(Semaphore::MAX_PERMITS));
        self.with(|bounds| bounds.places = Arc::new(places))
    }

    fn with(mut self, change: impl FnOnce(&mut Bounds)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }
}

impl Default for DrainLayer {
    fn default() -> Self {
        Self::new()
    }
}

impl<S> Layer<S> for DrainLayer {
    type Service = DrainService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        DrainService { inner, bounds: Arc::clone(&self.0) }
    }
}

/// The service that a [`DrainLayer`] makes.
#[derive(Clone, Debug)]
pub struct DrainService<S> {
    inner: S,
    bounds: Arc<Bounds>,
}

impl<S, B> Service<Request<B>> for DrainService<S>
where
    S: Service<Request<DrainBody<B>>>,
    B: Body + Send + Unpin + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> S::Future {
        let bounds = (!request.body().is_end_stream()).then(|| Arc::clone(&self.bounds));
        let awaits_continue = bounds.is_some() && awaits_continue(&request);
        self.inner.call(request.map(|body| DrainBody::new(body, bounds, awaits_continue)))
    }
}

/// An HTTP/1.0 client gets no interim response, so it does not wait for one (RFC 9110, 10.1.1).
fn awaits_continue<B>(request: &Request<B>) -> bool {
    let lines = request.headers().get_all(EXPECT).into_iter();
    let mut expectations = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    request.version() > Version::HTTP_10
        && expectations.any(|word| word.trim_ascii().eq_ignore_ascii_case(b"100-continue"))
}
