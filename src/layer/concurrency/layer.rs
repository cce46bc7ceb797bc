use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Response, StatusCode, response::Parts};
use http_body::Body;
use tower::BoxError;

use super::{
    judge::Judge,
    policy::{Adaptive, Holding, LayerPolicy},
};
use crate::{
    algorithm::adaptive::Ending,
    key::Key,
    layer::{
        head::Head,
        into_limiter::{IntoConcurrencyLimiter, sealed::Given},
        selector::{MissingKey, Selector, replace_exempt},
        service::layer_service,
    },
    limiter::concurrency::ConcurrencyLimiter,
    priority::Priority,
    refusal::Refusal,
};

/// Limits how many requests an HTTP service handles at once. A request that finds no slot gets a
/// 503, or waits if told to.
///
/// If you do not know the right limit, use [`adaptive`](Self::adaptive). Under a fixed one, a request
/// holds its slot until its response body has been sent or dropped, so streams count.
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
pub struct ConcurrencyLayer(pub(in crate::layer) Arc<LayerPolicy>);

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

    /// One limit for all requests, which stays out of the way until the service is overloaded. Then
    /// it finds the most that the service handles at once without getting slower. Other requests wait
    /// briefly, and then get a 503. A request holds its slot until its response's head.
    ///
    /// It is named `adaptive`. For another name, bounds, a dry run or a level for each key, make a
    /// [`ConcurrencyLimiter::adaptive`] and give it to [`global`](Self::global) or [`new`](Self::new).
    ///
    /// ```
    /// use axum::{Router, routing::get};
    /// use tower_weir::{ConcurrencyLayer, Priority};
    ///
    /// let shield = ConcurrencyLayer::adaptive()
    ///     .priority(|req| if req.uri.path() == "/pay" { Priority::High } else { Priority::Normal })
    ///     .fair_by(|req| req.header("tenant"));
    /// let app: Router = Router::new().route("/pay", get(async || "paid")).layer(shield);
    /// ```
    pub fn adaptive() -> Self {
        Self::global(ConcurrencyLimiter::adaptive("adaptive").build())
    }

    fn selecting(limiter: impl IntoConcurrencyLimiter, selector: Selector) -> Self {
        let limiter = match limiter.given() {
            Given::Limiter(limiter) => limiter,
            Given::Bare(limit) => ConcurrencyLimiter::new("concurrency", limit),
        };
        Self(Arc::new(LayerPolicy::new(limiter, selector)))
    }

    /// The limit for a request, such as its plan's; `None` leaves it to the limiter. A limit that was
    /// set for the key comes before this one. It leaves an adaptive limit for the others as it is.
    ///
    /// ```
    /// use tower_weir::ConcurrencyLayer;
    ///
    /// #[derive(Clone)]
    /// struct Plan { slots: usize }
    ///
    /// let layer = ConcurrencyLayer::new(1, |req| req.bearer())
    ///     .limit(|req| Some(req.extensions.get::<Plan>()?.slots));
    /// ```
    pub fn limit(self, limit: impl Fn(&mut Head) -> Option<usize> + Send + Sync + 'static) -> Self {
        self.with(|policy| policy.limit = Some(Arc::new(limit)))
    }

    /// Makes a request wait for a slot, first come, first served, with no deadline. The limiter
    /// bounds the queue.
    pub fn wait(self) -> Self {
        self.wait_up_to(Duration::MAX)
    }

    /// Makes a request wait for a slot, and refuses it after `longest`. That replaces the bound of a
    /// short queue, which an adaptive limit has.
    pub fn wait_up_to(self, longest: Duration) -> Self {
        self.with(|policy| policy.longest_wait = Some(longest))
    }

    /// Among the requests that wait, a higher priority goes first, and a full queue gives up a lower
    /// one for it. So a fixed limit needs to be told to wait as well. Do not let clients choose theirs.
    ///
    /// # Panics
    ///
    /// If the slots are not kept in this process.
    #[track_caller]
    pub fn priority(
        self,
        priority: impl Fn(&mut Head) -> Priority + Send + Sync + 'static,
    ) -> Self {
        self.0.limiter.assert_ranks("priority");
        self.with(|policy| policy.priority = Some(Arc::new(priority)))
    }

    /// Among waiters of one priority, the `tenant` that holds fewest slots goes first, and a full
    /// queue gives up a waiter of the one that has most. Requests with no tenant are one tenant.
    ///
    /// # Panics
    ///
    /// If the slots are not kept in this process.
    #[track_caller]
    pub fn fair_by<K: Into<Key>>(
        self,
        tenant: impl Fn(&mut Head) -> Option<K> + Send + Sync + 'static,
    ) -> Self {
        self.0.limiter.assert_ranks("fair_by");
        self.with(|policy| policy.tenant = Some(Arc::new(move |head| tenant(head).map(K::into))))
    }

    /// Says what a response tells an adaptive limit. Where `classify` gives `None`, 503 and 504 and
    /// gRPC's equals count as [`Ending::Overload`] only while nobody is served well. Other errors and
    /// this crate's own refusals are [`Ending::Ignored`].
    ///
    /// # Panics
    ///
    /// If the limit is fixed.
    #[track_caller]
    pub fn classify(
        self,
        classify: impl Fn(&Parts) -> Option<Ending> + Send + Sync + 'static,
    ) -> Self {
        assert!(
            self.0.adaptive.is_some(),
            "`classify` is for an adaptive limit, and this one is fixed"
        );
        let adaptive = Adaptive { judge: Judge(Some(Arc::new(classify))), ..Adaptive::default() };
        self.with(|policy| policy.adaptive = Some(Arc::new(adaptive)))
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
    ///
    /// A second call replaces the first, and logs a warning. Join conditions with `||`.
    #[track_caller]
    pub fn exempt(self, exempt: impl Fn(&mut Head) -> bool + Send + Sync + 'static) -> Self {
        // Outside the closure, which would hide the caller.
        let mut current = self.0.selector.exempt.clone();
        replace_exempt(&mut current, exempt);
        self.with(|policy| policy.selector.exempt = current)
    }

    /// What happens to a request with no key: [`MissingKey::Share`] unless told.
    pub fn on_missing_key(self, choice: MissingKey) -> Self {
        self.with(|policy| policy.selector.missing = choice)
    }

    fn with(mut self, change: impl FnOnce(&mut LayerPolicy)) -> Self {
        Arc::make_mut(&mut self.0).change(change);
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
