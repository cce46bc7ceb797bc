use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Response, StatusCode};
use http_body::Body;
use tower::BoxError;

use super::policy::{Holding, LayerPolicy};
use crate::{
    key::Key,
    layer::{
        head::Head,
        into_limiter::{IntoConcurrencyLimiter, sealed::Given},
        selector::{MissingKey, Selector},
        service::layer_service,
    },
    limiter::concurrency::ConcurrencyLimiter,
    refusal::Refusal,
};

/// Limits how many requests an HTTP service handles at once. A request that finds no slot gets a
/// 503, or waits if told to.
///
/// A request holds its slot until its response body has been sent or dropped, so streams count.
/// An error, a panic or a disconnect frees it too. Work that outlives the response, such as a
/// WebSocket, needs [`expose_permit`](Self::expose_permit).
///
/// ```
/// use std::time::Duration;
/// use axum::{Router, routing::get};
/// use tower_weir::ConcurrencyLayer;
///
/// let per_tenant = ConcurrencyLayer::new(2, |req| req.header("tenant-id"));
/// let app: Router = Router::new()
///     .route("/export", get(async || "rows").layer(per_tenant))
///     .layer(ConcurrencyLayer::global(100).wait_up_to(Duration::from_secs(2)));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ConcurrencyLayer(Arc<LayerPolicy>);

impl ConcurrencyLayer {
    /// Gives each key that `key` finds its own slots. See [`Head`] for the ways to find one.
    pub fn new<K: Into<Key>>(
        limiter: impl IntoConcurrencyLimiter,
        key: impl Fn(&mut Head) -> Option<K> + Send + Sync + 'static,
    ) -> Self {
        Self::selecting(limiter, Selector::keyed(key))
    }

    /// All requests share the slots of [`Key::SHARED`].
    pub fn global(limiter: impl IntoConcurrencyLimiter) -> Self {
        Self::selecting(limiter, Selector::default())
    }

    fn selecting(limiter: impl IntoConcurrencyLimiter, selector: Selector) -> Self {
        let limiter = match limiter.given() {
            Given::Limiter(limiter) => limiter,
            Given::Bare(limit) => ConcurrencyLimiter::new("concurrency", limit),
        };
        Self(Arc::new(LayerPolicy::new(limiter, selector)))
    }

    /// Makes a request wait for a slot, first come, first served, with no deadline. The limiter
    /// bounds the queue.
    pub fn wait(self) -> Self {
        self.wait_up_to(Duration::MAX)
    }

    /// Makes a request wait for a slot, and refuses it after `longest`.
    pub fn wait_up_to(self, longest: Duration) -> Self {
        self.with(|policy| policy.longest_wait = longest)
    }

    /// The status of a refusal: 503 unless told. A backend that is down gives 503 regardless.
    pub fn status(self, status: StatusCode) -> Self {
        self.with(|policy| policy.responder.status = Some(status))
    }

    /// Answers refusals with `respond`, as
    /// [`RateLimitLayer::on_refusal`](crate::RateLimitLayer::on_refusal) does.
    pub fn on_refusal<B>(
        self,
        respond: impl Fn(&Refusal, &mut Head) -> Response<B> + Send + Sync + 'static,
    ) -> Self
    where
        B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        self.with(|policy| policy.responder.set_custom(respond))
    }

    /// Calls `inspect` with each refusal and its key, as
    /// [`RateLimitLayer::inspect_refusal`](crate::RateLimitLayer::inspect_refusal) does.
    pub fn inspect_refusal(
        self,
        inspect: impl Fn(&Refusal, &Key, &mut Head) + Send + Sync + 'static,
    ) -> Self {
        self.with(|policy| policy.responder.inspector = Some(Arc::new(inspect)))
    }

    /// Puts a [`SharedPermit`](crate::SharedPermit) in the extensions of each admitted request, so
    /// that its handler can keep the slot for a WebSocket or for a task.
    pub fn expose_permit(self) -> Self {
        self.with(|policy| policy.exposes_permit = true)
    }

    /// Requests for which `exempt` is true pass without a slot.
    pub fn exempt(self, exempt: impl Fn(&mut Head) -> bool + Send + Sync + 'static) -> Self {
        self.with(|policy| policy.selector.exempt = Some(Arc::new(exempt)))
    }

    /// What happens to a request with no key: [`MissingKey::Share`] unless told.
    pub fn on_missing_key(self, choice: MissingKey) -> Self {
        self.with(|policy| policy.selector.missing = choice)
    }

    fn with(mut self, change: impl FnOnce(&mut LayerPolicy)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }
}

layer_service! {
    layer ConcurrencyLayer passes Holding;

    /// The service that a [`ConcurrencyLayer`] makes.
    service ConcurrencyService;

    /// The response of a [`ConcurrencyService`]. Dropping it frees the request's slot, or its place
    /// in the queue.
    future ConcurrencyFuture;
}
