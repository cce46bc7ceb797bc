use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Response, StatusCode, response::Parts};
use http_body::Body;
use tower::BoxError;

use super::{headers::QuotaHeaders, notes::Notes, policy::LayerPolicy, rule::Rule};
use crate::{
    algorithm::Patience,
    error::{Error, or_panic},
    key::Key,
    layer::{
        head::Head, into_limiter::IntoRateLimiter, selector::replace_exempt, service::layer_service,
    },
    refusal::Refusal,
};

/// Limits how often requests reach an HTTP service. A request over its quota gets a 429 with
/// `Retry-After`, or waits if told to.
///
/// The counts are made with the layer, so its clones, and all the routes and connections that it
/// wraps, share them.
///
/// ```
/// use axum::{Router, routing::{get, post}};
/// use tower_weir::{Rate, RateLimitLayer};
///
/// let per_login = RateLimitLayer::new(Rate::per_minute(5), |req| req.client_ip());
/// let app: Router = Router::new()
///     .route("/", get(async || "home"))
///     .route("/login", post(async || "welcome").layer(per_login))
///     .layer(RateLimitLayer::new(Rate::per_second(10), |req| req.client_ip()));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct RateLimitLayer(pub(in crate::layer) Arc<LayerPolicy>);

impl RateLimitLayer {
    /// Counts each request under the key that `key` finds. See [`Head`] for the ways to find one,
    /// and [`Rule`] for costs, exemptions and requests with no key.
    pub fn new<K: Into<Key>>(
        limiter: impl IntoRateLimiter,
        key: impl Fn(&mut Head) -> Option<K> + Send + Sync + 'static,
    ) -> Self {
        Self::all([Rule::new(limiter, key)])
    }

    /// Counts all requests together, under [`Key::SHARED`].
    pub fn global(limiter: impl IntoRateLimiter) -> Self {
        Self::all([Rule::global(limiter)])
    }

    /// Several rules, all or nothing: a request that one refuses costs nothing under the others.
    /// Rules that count in this process are asked first.
    ///
    /// A request that has to wait books its turn under the slowest rule, and is charged under the
    /// others when that turn comes. They may then make it wait again, or refuse it.
    ///
    /// # Panics
    ///
    /// Where [`try_all`](Self::try_all) gives an error.
    #[track_caller]
    pub fn all(rules: impl IntoIterator<Item = Rule>) -> Self {
        or_panic(Self::try_all(rules))
    }

    /// [`all`](Self::all), for rules that come from configuration.
    ///
    /// # Errors
    ///
    /// If two of the limiters have one name.
    pub fn try_all(rules: impl IntoIterator<Item = Rule>) -> Result<Self, Error> {
        LayerPolicy::new(rules).map(|policy| Self(Arc::new(policy)))
    }

    /// Makes a request wait for its turn, however far off. Unless told, a request waits only in a
    /// quota's own queue.
    pub fn wait(self) -> Self {
        self.with(|policy| policy.patience = Patience::ENDLESS)
    }

    /// Makes a request wait for its turn. One whose turn is further off than `longest` is refused
    /// at once. Under several rules, `longest` bounds all its waits together.
    pub fn wait_up_to(self, longest: Duration) -> Self {
        self.with(|policy| policy.patience = Patience::up_to(longest))
    }

    /// The status of a refusal: 429 unless told. A backend that is down gives 503 regardless.
    pub fn status(self, status: StatusCode) -> Self {
        self.with(|policy| policy.responder.status = Some(status))
    }

    /// Answers refusals with `respond` in place of an `application/problem+json` body. Its status
    /// stands, and `Retry-After` is added if it is absent. A gRPC request gets this response only
    /// if it has a `grpc-status`.
    ///
    /// ```
    /// use axum::response::{Html, IntoResponse};
    /// use tower_weir::{Rate, RateLimitLayer};
    ///
    /// let layer = RateLimitLayer::global(Rate::per_second(10))
    ///     .on_refusal(|_refusal, _req| Html("<p>We are busy. Try again soon.").into_response());
    /// ```
    pub fn on_refusal<B>(
        self,
        respond: impl Fn(&Refusal, &mut Head) -> Response<B> + Send + Sync + 'static,
    ) -> Self
    where
        B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        self.with(|policy| policy.responder.set_custom(respond))
    }

    /// Calls `inspect` with each refusal and the key that was refused, and leaves the response as it
    /// is. A request with no key has [`Key::SHARED`]. A dry run refuses nobody, so it is not called.
    ///
    /// ```
    /// use tower_weir::{Rate, RateLimitLayer};
    ///
    /// let layer = RateLimitLayer::new(Rate::per_second(10), |req| req.client_ip())
    ///     .inspect_refusal(|refusal, key, req| eprintln!("{key} at {}: {refusal}", req.uri));
    /// ```
    pub fn inspect_refusal(
        self,
        inspect: impl Fn(&Refusal, &Key, &mut Head) + Send + Sync + 'static,
    ) -> Self {
        self.with(|policy| policy.responder.inspector = Some(Arc::new(inspect)))
    }

    /// Requests for which `exempt` is true pass all the rules uncounted. [`Rule::exempt`] takes a
    /// request out of one.
    ///
    /// A second call replaces the first, and logs a warning. Join conditions with `||`.
    ///
    /// ```
    /// use ipnet::IpNet;
    /// use tower_weir::{Rate, RateLimitLayer};
    ///
    /// let office: IpNet = "192.0.2.0/24".parse()?;
    /// let layer = RateLimitLayer::new(Rate::per_second(10), |req| req.client_ip())
    ///     .exempt(move |req| req.client_addr().is_some_and(|address| office.contains(&address)));
    /// # Ok::<(), tower::BoxError>(())
    /// ```
    #[track_caller]
    pub fn exempt(self, exempt: impl Fn(&mut Head) -> bool + Send + Sync + 'static) -> Self {
        // Outside the closure, which would hide the caller.
        let mut current = self.0.exempt.clone();
        replace_exempt(&mut current, exempt);
        self.with(|policy| policy.exempt = current)
    }

    /// Tells clients what is left, on every response, in the headers of `dialect`.
    pub fn quota_headers(self, dialect: QuotaHeaders) -> Self {
        self.with(|policy| policy.dialect = Some(dialect))
    }

    /// Puts [`Charges`](crate::Charges) in the extensions of each admitted request, so that its
    /// handler can read what is left, settle, or refund.
    pub fn expose_charges(self) -> Self {
        self.with(|policy| policy.exposes_charges = true)
    }

    /// [Refunds](crate::Charge::refund) a request under all the rules if `is_due` is true of its
    /// response. The response does not wait for that. A request that gets none stays charged, whether
    /// its client has hung up or the service has given an error.
    ///
    /// ```
    /// use tower_weir::{Quota, RateLimitLayer};
    ///
    /// let layer = RateLimitLayer::new(Quota::per_month(1000), |req| req.bearer())
    ///     .refund_if(|response| response.status.is_server_error());
    /// ```
    ///
    /// # Panics
    ///
    /// If a rule counts with the governor backend, which cannot refund.
    #[track_caller]
    pub fn refund_if(self, is_due: impl Fn(&Parts) -> bool + Send + Sync + 'static) -> Self {
        if let Some(rule) = self.0.rules.iter().find(|rule| !rule.limiter.can_refund()) {
            let name = rule.limiter.name();
            panic!("`refund_if` needs a backend that can refund, and limiter {name:?} has none");
        }
        self.with(|policy| policy.refund_if = Some(Arc::new(is_due)))
    }

    fn with(mut self, change: impl FnOnce(&mut LayerPolicy)) -> Self {
        Arc::make_mut(&mut self.0).change(change);
        self
    }
}

layer_service! {
    layer RateLimitLayer passes Notes;

    /// The service that a [`RateLimitLayer`] makes.
    service RateLimitService;

    /// The response of a [`RateLimitService`]. Dropping it while the request waits gives the turn
    /// back, unless a later one is booked.
    future RateLimitFuture;
}
