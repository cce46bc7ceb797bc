use std::{collections::HashMap, fmt, path::Path, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Response, response::Parts};
use http_body::Body;
use tower::BoxError;

use super::{file::LimitsFile, keys::Origin, limits::Limits, setup::Setup, watch::watch};
use crate::{
    backend::local::{LocalBackend, LocalBackendBuilder},
    error::Error,
    key::Key,
    layer::{concurrency::ConcurrencyLayer, head::Head, rate::RateLimitLayer},
    refusal::Refusal,
};

/// Sets up [`Limits`]: what a file can name, and what stays the same whatever the file says.
///
/// ```
/// use tower_weir::config::Limits;
///
/// #[derive(Clone)]
/// struct Account { id: u64, plan: &'static str }
///
/// let limits = Limits::builder()
///     .key("account", |req| Some(req.extensions.get::<Account>()?.id))
///     .key("plan", |req| Some(req.extensions.get::<Account>()?.plan))
///     .parse(
///         r#"
///         [rule.api]
///         key = "account"
///         quota = "100/min"
///         by = "plan"
///         quotas = { pro = "1000/min" }
///         "#,
///     )?;
/// # Ok::<(), tower_weir::Error>(())
/// ```
#[must_use]
pub struct LimitsBuilder(Setup);

impl Limits {
    /// Starts limits that come from a file or from text.
    pub fn builder() -> LimitsBuilder {
        LimitsBuilder(Setup {
            closures: HashMap::new(),
            local: LocalBackend::builder(),
            #[cfg(feature = "redis")]
            redis: None,
            deadline: None,
            nodes: 1,
            lists_most_refused: false,
            exposes_permit: false,
            for_rates: Vec::new(),
            for_slots: Vec::new(),
        })
    }
}

impl LimitsBuilder {
    /// A closure that the file can name in `key` and `by`. See [`Head`] for what it can read. The name has
    /// letters, digits and `-_.`, and is none of the built-in ones.
    pub fn key<K: Into<Key>>(
        mut self,
        name: impl Into<String>,
        find: impl Fn(&mut Head) -> Option<K> + Send + Sync + 'static,
    ) -> Self {
        self.0.closures.insert(name.into(), Arc::new(move |request| find(request).map(K::into)));
        self
    }

    /// Where the rules with `shared = true` count.
    #[cfg(feature = "redis")]
    pub fn redis(mut self, redis: crate::backend::redis::RedisBackend) -> Self {
        self.0.redis = Some(redis);
        self
    }

    /// The size and the clock for the other rules. Each gets a backend of its own, made from `backend`.
    pub fn local(mut self, backend: LocalBackendBuilder) -> Self {
        self.0.local = backend;
        self
    }

    /// Each limiter's [`deadline`](crate::RateLimiterBuilder::deadline).
    pub fn deadline(mut self, deadline: Duration) -> Self {
        self.0.deadline = Some(deadline);
        self
    }

    /// Each limiter's [`share_of`](crate::RateLimiterBuilder::share_of).
    pub fn share_of(mut self, nodes: usize) -> Self {
        self.0.nodes = nodes;
        self
    }

    /// Has each limiter [list the keys that it refuses most](crate::RateLimiterBuilder::list_most_refused).
    pub fn list_most_refused(mut self) -> Self {
        self.0.lists_most_refused = true;
        self
    }

    /// Answers the refusals of all rules, as [`RateLimitLayer::on_refusal`] does.
    pub fn on_refusal<B>(
        mut self,
        respond: impl Fn(&Refusal, &mut Head) -> Response<B> + Send + Sync + 'static,
    ) -> Self
    where
        B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        let respond = Arc::new(respond);
        let respond = move |refusal: &Refusal, request: &mut Head| respond(refusal, request);
        let for_slots = respond.clone();
        self.0.for_rates.push(Box::new(move |layer| layer.on_refusal(respond.clone())));
        self.0.for_slots.push(Box::new(move |layer| layer.on_refusal(for_slots.clone())));
        self
    }

    /// Sees the refusals of all rules with their keys, as [`RateLimitLayer::inspect_refusal`] does.
    pub fn inspect_refusal(
        mut self,
        inspect: impl Fn(&Refusal, &Key, &mut Head) + Send + Sync + 'static,
    ) -> Self {
        let inspect = Arc::new(inspect);
        let inspect =
            move |refusal: &Refusal, key: &Key, request: &mut Head| inspect(refusal, key, request);
        let for_slots = inspect.clone();
        self.0.for_rates.push(Box::new(move |layer| layer.inspect_refusal(inspect.clone())));
        self.0.for_slots.push(Box::new(move |layer| layer.inspect_refusal(for_slots.clone())));
        self
    }

    /// Refunds a request under all its quotas, as [`RateLimitLayer::refund_if`] does. `is_due` also sees the
    /// refusal of a rule of slots.
    pub fn refund_if(mut self, is_due: impl Fn(&Parts) -> bool + Send + Sync + 'static) -> Self {
        let is_due = Arc::new(is_due);
        let is_due = move |response: &Parts| is_due(response);
        self.0.for_rates.push(Box::new(move |layer| layer.refund_if(is_due.clone())));
        self
    }

    /// Gives each admitted request its [`Charges`](crate::Charges), which are empty if it met no quota.
    pub fn expose_charges(mut self) -> Self {
        self.0.for_rates.push(Box::new(RateLimitLayer::expose_charges));
        self
    }

    /// Gives each admitted request a [`SharedPermit`](crate::SharedPermit), which is empty if it holds no slot.
    pub fn expose_permit(mut self) -> Self {
        self.0.exposes_permit = true;
        self.0.for_slots.push(Box::new(ConcurrencyLayer::expose_permit));
        self
    }

    /// Puts the rules of `text` in force. [`Limits::replace`] changes them.
    ///
    /// # Errors
    ///
    /// As for [`LimitsFile::parse`]. Also if a rule names a closure that was not given, or is shared and there
    /// is no Redis.
    pub fn parse(self, text: &str) -> Result<Limits, Error> {
        self.load(&LimitsFile::parse(text)?)
    }

    /// Puts the rules of a `file` in force that has been read already, and does not watch it.
    ///
    /// # Errors
    ///
    /// If a rule names a closure that was not given, or is shared and there is no Redis.
    pub fn load(self, file: &LimitsFile) -> Result<Limits, Error> {
        Limits::new(file, self.checked()?)
    }

    /// Puts the rules of the file at `path` in force, and follows its changes within two seconds, on a thread
    /// of its own. If it is then wrong, empty or gone, the rules in force stay and one error is logged.
    ///
    /// # Errors
    ///
    /// If it cannot be read now, and as for [`parse`](Self::parse).
    pub fn watch(self, path: impl AsRef<Path>) -> Result<Limits, Error> {
        watch(path.as_ref(), self.checked()?)
    }

    fn checked(self) -> Result<Setup, Error> {
        let can_be_named = |name: &&String| matches!(Origin::parse(name), Ok(Origin::Closure(_)));
        match self.0.closures.keys().find(|name| !can_be_named(name)) {
            Some(name) => Err(Error::config(format!(
                "no file could name the closure {name:?}; use letters, digits and -_. and none of ip, \
                 header, query, cookie, param, bearer, host, path and all"
            ))),
            None => Ok(self.0),
        }
    }
}

impl fmt::Debug for LimitsBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LimitsBuilder")
            .field("closures", &self.0.closures.keys())
            .finish_non_exhaustive()
    }
}
