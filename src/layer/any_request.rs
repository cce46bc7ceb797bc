//! Limits around services that are not HTTP.

use std::{
    fmt, mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::TryFutureExt;
use pin_project_lite::pin_project;
use tower::{BoxError, Service};
use tower_layer::Layer;

use super::{
    exchange::{Decision, Exchange, Pass, Protocol},
    yields::{Stopwatch, Yields},
};
use crate::{
    algorithm::{Patience, Wants, adaptive::Ending},
    key::Key,
    limiter::{
        concurrency::{ConcurrencyLimiter, Permit, Terms},
        rate::{Claim, Next, PendingRequest, RateLimiter, decide},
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

type Reader<Request, T> = Arc<dyn Fn(&Request) -> T + Send + Sync>;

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
    key: Reader<Request, Key>,
    cost: Option<Reader<Request, u64>>,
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
            cost: None,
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

    /// How many tokens a request takes: 1 unless told.
    ///
    /// ```
    /// use tower_weir::{Rate, RateLimiter};
    ///
    /// struct Mail { to: u64, size: u64 }
    ///
    /// let bytes = RateLimiter::new("mail", Rate::per_minute(25_000_000));
    /// let layer = bytes.layer(|mail: &Mail| mail.to).cost(|mail| mail.size);
    /// ```
    ///
    /// # Panics
    ///
    /// On the layer of a [`ConcurrencyLimiter`], since a slot has no cost.
    #[track_caller]
    pub fn cost(self, cost: impl Fn(&Request) -> u64 + Send + Sync + 'static) -> Self {
        if let Limiter::Concurrency(limiter) = &self.limiter {
            let name = limiter.name();
            panic!(
                "`cost` is for a rate limiter, and {name:?} gives each request one slot; leave it out"
            );
        }
        Self { cost: Some(Arc::new(cost)), ..self }
    }

    /// The decision, or else a future of it.
    fn decide(
        &self,
        request: &Request,
    ) -> Result<Result<Admitted, Refusal>, Decision<Admitted, (), Refusal>> {
        let (key, yields) = ((self.key)(request), self.yields.clone());
        let admit = |permit| Admitted::new(permit, yields);
        let later = match &self.limiter {
            Limiter::Rate(limiter) => {
                let patience = self.longest_wait.map_or(Patience::IN_QUEUE, Patience::up_to);
                let cost = self.cost.as_ref().map_or(1, |cost| cost(request));
                let mut demand = limiter.demand(key, cost);
                if let Some(decision) = demand.decide_at_once(patience) {
                    return Ok(decision.map(|()| Admitted::EMPTY));
                }
                let mut claims = [Claim::new(&demand, patience, Wants::Verdict)];
                let mut pending = match decide(&mut claims) {
                    Next::Go => return Ok(Ok(Admitted::EMPTY)),
                    Next::Refuse { .. } => return Ok(Err(claims[0].refusal())),
                    next => PendingRequest::new([claims[0].detached()].into(), next),
                };
                return Err(Box::pin(async move {
                    pending.finish().await.map(|()| ((), Admitted::EMPTY))
                }));
            }
            Limiter::Concurrency(limiter) => {
                let rank = limiter.rank_with(None, None);
                let terms =
                    Terms { rank, limit: limiter.given_limit(), longest_wait: self.longest_wait };
                match limiter.enter_at_once(&key, &terms) {
                    Some(decision) => return Ok(decision.map(admit)),
                    None => limiter.enter_later(key, terms),
                }
            }
        };
        Err(Box::pin(later.map_ok(|permit| ((), admit(permit)))))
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
        let exchange = match self.layer.decide(&request) {
            Ok(Ok(admitted)) => Exchange::calling(self.inner.call(request), admitted),
            Ok(Err(refusal)) => Exchange::answer(&mut self.inner, refusal),
            Err(decision) => Exchange::wait(&mut self.inner, request, decision),
        };
        AnyRequestFuture { exchange }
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
        exchange: Exchange<S, Request, Opaque, Admitted>,
    }
}

/// A request that the decision has no use for, once its key is known.
struct Opaque;

impl<Request> Protocol<Request> for Opaque {
    type Head = ();
    type Rest = Request;
    type Refused = Refusal;

    fn join((): (), request: Request) -> Request {
        request
    }
}

struct Admitted {
    permit: Permit,
    yields: Option<Arc<Yields>>,
    owes_yield: bool,
}

impl Admitted {
    fn new(mut permit: Permit, yields: Option<Arc<Yields>>) -> Self {
        permit.expect_answer();
        Self { permit, owes_yield: yields.as_deref().is_some_and(Yields::take), yields }
    }
}

impl Pass for Admitted {
    const EMPTY: Self = Self { permit: Permit::UNCOUNTED, yields: None, owes_yield: false };

    fn yields(&mut self) -> bool {
        mem::take(&mut self.owes_yield)
    }

    fn stopwatch(&self) -> Option<Stopwatch<'_>> {
        self.yields.as_deref().map(Yields::stopwatch)
    }

    fn fail(mut self) {
        self.permit.mark(Ending::Ignored);
    }
}

impl<S, Request> Future for AnyRequestFuture<S, Request>
where
    S: Service<Request, Error: Into<BoxError>>,
{
    type Output = Result<S::Response, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let finish = |mut admitted: Admitted, response| {
            admitted.permit.mark(Ending::Success);
            Ok(response)
        };
        let polled = self.project().exchange.poll_with(cx, finish, |refusal| Err(refusal.into()));
        polled.map(|result| result.map_err(Into::into)?)
    }
}

// By hand, since deriving would ask the same of `Request`.
impl<Request> Clone for AnyRequestLayer<Request> {
    fn clone(&self) -> Self {
        Self {
            limiter: self.limiter.clone(),
            key: Arc::clone(&self.key),
            cost: self.cost.clone(),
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
