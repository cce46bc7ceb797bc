//! Limits around services that are not HTTP.

use std::{
    fmt, mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project_lite::pin_project;
use tower::{BoxError, Service};
use tower_layer::Layer;

use super::{
    held::{Held, Release, let_readiness_go},
    yields::{Yields, yield_once},
};
use crate::{
    algorithm::{Patience, adaptive::Ending},
    key::Key,
    limiter::{
        BoxFuture,
        concurrency::{ConcurrencyLimiter, Permit, Terms},
        rate::{Next, PendingRequest, RateLimiter, decide},
    },
    refusal::Refusal,
};

impl RateLimiter {
    /// A layer over a service of any request type, which counts each request under `key`. A
    /// refused request fails with its [`Refusal`] as a boxed error.
    ///
    /// This paces an outgoing client to two calls a second for each host:
    ///
    /// ```
    /// use tower::{BoxError, ServiceBuilder, ServiceExt};
    /// use tower_weir::{Rate, RateLimiter};
    ///
    /// struct Fetch { host: String }
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), BoxError> {
    /// let pace = RateLimiter::new("crawl", Rate::per_second(2).burst(1));
    /// let client = ServiceBuilder::new()
    ///     .layer(pace.layer(|fetch: &Fetch| fetch.host.clone()).wait())
    ///     .service_fn(async |fetch: Fetch| Ok::<_, BoxError>(fetch.host.len()));
    ///
    /// client.oneshot(Fetch { host: "example.com".into() }).await?;
    /// # Ok(()) }
    /// ```
    pub fn layer<Request, K: Into<Key>>(
        &self,
        key: impl Fn(&Request) -> K + Send + Sync + 'static,
    ) -> AnyRequestLayer<Request> {
        AnyRequestLayer::new(Limiter::Rate(self.clone()), key)
    }
}

impl ConcurrencyLimiter {
    /// A layer over a service of any request type, where each request holds a slot of `key` until
    /// its response is ready. A refused request fails with its [`Refusal`] as a boxed error.
    ///
    /// An adaptive limit leaves errors out, but notices when requests are dropped and none is
    /// served well. So put a timeout outside this layer.
    pub fn layer<Request, K: Into<Key>>(
        &self,
        key: impl Fn(&Request) -> K + Send + Sync + 'static,
    ) -> AnyRequestLayer<Request> {
        AnyRequestLayer::new(Limiter::Concurrency(self.clone()), key)
    }
}

#[derive(Clone, Debug)]
enum Limiter {
    Rate(RateLimiter),
    Concurrency(ConcurrencyLimiter),
}

/// A limit around a service that need not be HTTP, from [`RateLimiter::layer`] or
/// [`ConcurrencyLimiter::layer`]. Unless told to wait, it waits only in a quota's own queue, or
/// in a short queue.
#[must_use]
pub struct AnyRequestLayer<Request> {
    limiter: Limiter,
    key: Arc<dyn Fn(&Request) -> Key + Send + Sync>,
    longest_wait: Option<Duration>,
    /// For an adaptive limit.
    yields: Option<Arc<Yields>>,
}

impl<Request> AnyRequestLayer<Request> {
    fn new<K: Into<Key>>(
        limiter: Limiter,
        key: impl Fn(&Request) -> K + Send + Sync + 'static,
    ) -> Self {
        let yields =
            matches!(&limiter, Limiter::Concurrency(it) if it.is_adaptive()).then(Arc::default);
        Self {
            limiter,
            key: Arc::new(move |request| key(request).into()),
            longest_wait: None,
            yields,
        }
    }

    /// Makes a request wait, with no deadline.
    pub fn wait(self) -> Self {
        self.wait_up_to(Duration::MAX)
    }

    /// Makes a request wait, for `longest` at most.
    pub fn wait_up_to(self, longest: Duration) -> Self {
        Self { longest_wait: Some(longest), ..self }
    }

    /// The decision, or else a future of it.
    fn decide(
        &self,
        key: Key,
    ) -> Result<Result<Permit, Refusal>, BoxFuture<'static, Result<Permit, Refusal>>> {
        match &self.limiter {
            Limiter::Rate(limiter) => {
                let patience = self.longest_wait.map_or(Patience::IN_QUEUE, Patience::up_to);
                let mut claims = [limiter.direct_claim(key, 1, patience)];
                match decide(&mut claims) {
                    Next::Go => Ok(Ok(Permit::UNCOUNTED)),
                    Next::Refuse { .. } => Ok(Err(claims[0].refusal())),
                    next => {
                        let mut pending = PendingRequest::new([claims[0].detached()].into(), next);
                        Err(Box::pin(
                            async move { pending.finish().await.map(|()| Permit::UNCOUNTED) },
                        ))
                    }
                }
            }
            Limiter::Concurrency(limiter) => {
                let rank = limiter.rank_with(None, None);
                let terms = Terms { rank, limit: None, longest_wait: self.longest_wait };
                limiter.enter_at_once(&key, &terms).ok_or_else(|| limiter.enter_later(key, terms))
            }
        }
    }
}

impl<S, Request> Layer<S> for AnyRequestLayer<Request> {
    type Service = AnyRequestService<S, Request>;

    fn layer(&self, inner: S) -> Self::Service {
        AnyRequestService { inner, layer: self.clone() }
    }
}

/// The service that an [`AnyRequestLayer`] makes.
pub struct AnyRequestService<S, Request> {
    inner: S,
    layer: AnyRequestLayer<Request>,
}

impl<S, Request> Service<Request> for AnyRequestService<S, Request>
where
    S: Service<Request, Error: Into<BoxError>> + Clone,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = AnyRequestFuture<S, Request>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        let stage = match self.layer.decide((self.layer.key)(&request)) {
            Ok(Ok(permit)) => Stage::calling(self.inner.call(request), permit),
            Ok(Err(refusal)) => {
                let_readiness_go(&mut self.inner);
                Stage::Refused { refusal }
            }
            Err(decision) => Stage::Waiting { held: Held::new(&mut self.inner, request, decision) },
        };
        let yields = self.layer.yields.clone();
        let owes_yield =
            !matches!(stage, Stage::Refused { .. }) && yields.as_deref().is_some_and(Yields::take);
        AnyRequestFuture { stage, yields, owes_yield }
    }
}

pin_project! {
    /// The response of an [`AnyRequestService`]. Dropping it frees the request's slot, or gives up
    /// its wait.
    #[must_use = "futures do nothing unless polled"]
    pub struct AnyRequestFuture<S, Request>
    where
        S: Service<Request>,
    {
        #[pin]
        stage: Stage<S, Request>,
        yields: Option<Arc<Yields>>,
        owes_yield: bool,
    }
}

pin_project! {
    #[project = StageProjection]
    enum Stage<S, Request>
    where
        S: Service<Request>,
    {
        Calling { #[pin] future: S::Future, permit: Permit },
        Waiting { held: Box<Held<S, Request, Permit, Refusal>> },
        Refused { refusal: Refusal },
    }
}

impl<S: Service<Request>, Request> Stage<S, Request> {
    fn calling(future: S::Future, mut permit: Permit) -> Self {
        permit.expect_answer();
        Self::Calling { future, permit }
    }
}

impl<S, Request> Future for AnyRequestFuture<S, Request>
where
    S: Service<Request, Error: Into<BoxError>>,
{
    type Output = Result<S::Response, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let mut stage = this.stage;
        loop {
            let next = match stage.as_mut().project() {
                StageProjection::Calling { future, permit } => {
                    if mem::take(this.owes_yield) {
                        return yield_once(cx);
                    }
                    let _timed = this.yields.as_deref().map(Yields::stopwatch);
                    let result = ready!(future.poll(cx));
                    permit.mark(if result.is_ok() { Ending::Success } else { Ending::Ignored });
                    *permit = Permit::UNCOUNTED;
                    return Poll::Ready(result.map_err(Into::into));
                }
                StageProjection::Refused { refusal } => {
                    return Poll::Ready(Err(refusal.clone().into()));
                }
                StageProjection::Waiting { held } => {
                    match ready!(held.poll::<Request>(cx)).map_err(Into::into)? {
                        Release::Call(service, request, permit) => {
                            Stage::calling(service.call(request), permit)
                        }
                        Release::Refuse(refusal) => Stage::Refused { refusal },
                    }
                }
            };
            stage.set(next);
        }
    }
}

// By hand, since deriving would ask the same of `Request`.
impl<Request> Clone for AnyRequestLayer<Request> {
    fn clone(&self) -> Self {
        Self {
            limiter: self.limiter.clone(),
            key: Arc::clone(&self.key),
            yields: self.yields.clone(),
            ..*self
        }
    }
}

impl<S: Clone, Request> Clone for AnyRequestService<S, Request> {
    fn clone(&self) -> Self {
        self.layer.layer(self.inner.clone())
    }
}

impl<Request> fmt::Debug for AnyRequestLayer<Request> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AnyRequestLayer").field(&self.limiter).finish()
    }
}

impl<S: fmt::Debug, Request> fmt::Debug for AnyRequestService<S, Request> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AnyRequestService")
            .field("inner", &self.inner)
            .field("layer", &self.layer)
            .finish()
    }
}

impl<S: Service<Request>, Request> fmt::Debug for AnyRequestFuture<S, Request> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AnyRequestFuture").finish_non_exhaustive()
    }
}
