//! The handle for concurrency limits.

mod builder;
mod core;
mod limits;
mod outage;
mod permit;
mod short_queue;
mod status;
mod waiting;

use std::{fmt, pin::pin, sync::Arc, time::Duration};

pub use builder::ConcurrencyLimiterBuilder;
pub use permit::Permit;

use self::core::Core;
pub(crate) use self::core::Terms;
use super::BoxFuture;
use crate::{
    backend::local::Rank,
    error::Error,
    key::Key,
    priority::Priority,
    refusal::{Reason, Refusal},
};

/// A fair semaphore for each key. It is a cheap handle: clones share the same slots. A key with no
/// holder and no waiter takes no memory, and a limit of zero refuses everything.
///
/// ```
/// use tower_weir::ConcurrencyLimiter;
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower::BoxError> {
/// let exports = ConcurrencyLimiter::new("export", 1);
/// let permit = exports.acquire("tenant-7").await?;
/// assert!(exports.try_acquire("tenant-7").await.is_err());
///
/// drop(permit);
/// assert!(exports.try_acquire("tenant-7").await.is_ok());
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct ConcurrencyLimiter {
    core: Arc<Core>,
    rank: Rank,
    /// The limit given for this handle's requests.
    given: Option<usize>,
}

impl ConcurrencyLimiter {
    /// A limiter with `limit` slots for each key, in this process. The name appears in refusals
    /// and metrics.
    ///
    /// # Panics
    ///
    /// If the name is not 1 to 128 printable ASCII characters.
    #[track_caller]
    pub fn new(name: impl Into<String>, limit: usize) -> Self {
        Self::builder(name, limit).build()
    }

    /// Starts a limiter with another backend or other options.
    pub fn builder(name: impl Into<String>, limit: usize) -> ConcurrencyLimiterBuilder {
        ConcurrencyLimiterBuilder::new(name.into(), Some(limit))
    }

    /// Starts a limiter that finds the limit of each key by itself, from how long permits are held.
    /// In an overload it aims at the most that can run at once without getting slower, and has a
    /// [short queue](ConcurrencyLimiterBuilder::short_queue). At other times it makes room, and a call
    /// may wait for 32 latencies, or a second if that is more. It belongs to this process.
    ///
    /// ```
    /// use tower_weir::{ConcurrencyLayer, ConcurrencyLimiter};
    ///
    /// let db = ConcurrencyLimiter::adaptive("db").between(4, 200).build();
    /// let for_each_route = ConcurrencyLayer::new(db.clone(), |req| req.route());
    /// ```
    pub fn adaptive(name: impl Into<String>) -> ConcurrencyLimiterBuilder {
        ConcurrencyLimiterBuilder::new(name.into(), None)
    }

    /// A handle on the same slots, whose calls have `limit` as the one given for the request, as
    /// [`ConcurrencyLayer::limit`](crate::ConcurrencyLayer::limit) gives one.
    #[must_use]
    pub fn under(&self, limit: usize) -> Self {
        Self { given: Some(limit), ..self.clone() }
    }

    /// A handle on the same slots, whose calls wait with this `priority`.
    ///
    /// ```
    /// use tower_weir::{ConcurrencyLimiter, Priority};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower::BoxError> {
    /// let gpus = ConcurrencyLimiter::new("gpu", 8);
    /// let permit = gpus.priority(Priority::High).fair_by("tenant-7").acquire("large").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Panics
    ///
    /// If the slots are not kept in this process.
    #[must_use]
    #[track_caller]
    pub fn priority(&self, priority: Priority) -> Self {
        self.assert_ranks("priority");
        Self { rank: Rank { priority, ..self.rank }, ..self.clone() }
    }

    /// A handle on the same slots, whose calls are those of `tenant`. Among waiters of one priority,
    /// the tenant that holds fewest slots goes first. Calls with no tenant are one tenant.
    ///
    /// # Panics
    ///
    /// If the slots are not kept in this process.
    #[must_use]
    #[track_caller]
    pub fn fair_by(&self, tenant: impl Into<Key>) -> Self {
        self.assert_ranks("fair_by");
        Self { rank: self.rank_with(None, Some(&tenant.into())), ..self.clone() }
    }

    /// The limiter's name.
    pub fn name(&self) -> &str {
        self.core.name.as_str()
    }

    /// Whether the backend, or a shard of it, is known to be down, so that the failure policy applies.
    pub fn is_backend_down(&self) -> bool {
        self.core.breaker.is_down()
    }

    /// Takes a slot if one is free and no waiter is due to get it.
    ///
    /// # Errors
    ///
    /// A refusal, if there is none.
    ///
    /// # Cancelling
    ///
    /// A slot that a remote backend has granted meanwhile is freed.
    pub async fn try_acquire(&self, key: impl Into<Key>) -> Result<Permit, Refusal> {
        self.acquire_within(key, Duration::ZERO).await
    }

    /// Waits for a slot, first come, first served. In a
    /// [short queue](ConcurrencyLimiterBuilder::short_queue) it waits only briefly.
    ///
    /// # Errors
    ///
    /// A refusal, if the queue is full, the limit is zero, or the limiter's
    /// [longest wait](ConcurrencyLimiterBuilder::max_wait) has passed.
    ///
    /// # Cancelling
    ///
    /// The place in the queue is given up, and nothing of it remains.
    pub async fn acquire(&self, key: impl Into<Key>) -> Result<Permit, Refusal> {
        self.enter(key.into(), self.core.measuring.is_none().then_some(Duration::MAX)).await
    }

    /// [`acquire`](Self::acquire), which gives up after `longest_wait`. It is cancelled in
    /// the same way.
    ///
    /// # Errors
    ///
    /// A refusal, as for `acquire`.
    pub async fn acquire_within(
        &self,
        key: impl Into<Key>,
        longest_wait: Duration,
    ) -> Result<Permit, Refusal> {
        self.enter(key.into(), Some(longest_wait)).await
    }

    /// How many of the key's slots are held, over all nodes.
    ///
    /// # Errors
    ///
    /// If the backend fails. The failure policy does not apply.
    ///
    /// # Cancelling
    ///
    /// Has no effect.
    pub async fn in_use(&self, key: impl Into<Key>) -> Result<usize, Error> {
        let (core, key) = (&self.core, key.into());
        let reply = core.backend.in_use(&core.request(&key, core.limits.copy(None), 0));
        core.breaker.in_time(pin!(reply)).await
    }

    /// The keys that this process has refused most in the last five minutes, with how often, the most
    /// first. It is `None` unless the limiter was [told to list them](ConcurrencyLimiterBuilder::list_most_refused).
    pub fn most_refused(&self) -> Option<Vec<(Key, u64)>> {
        self.core.most_refused.list()
    }

    async fn enter(&self, key: Key, longest_wait: Option<Duration>) -> Result<Permit, Refusal> {
        let terms = Terms { rank: self.rank, limit: self.given, longest_wait };
        match self.enter_at_once(&key, &terms) {
            Some(decision) => decision,
            None => self.enter_later(key, terms).await,
        }
    }

    pub(crate) fn given_limit(&self) -> Option<usize> {
        self.given
    }

    pub(crate) fn is_adaptive(&self) -> bool {
        self.core.is_adaptive
    }

    /// Whether a slot is no more than a count in this process.
    pub(crate) fn is_plain(&self) -> bool {
        self.core.is_plain(self.rank)
    }

    #[track_caller]
    pub(crate) fn assert_ranks(&self, method: &str) {
        assert!(
            self.core.is_local,
            "`{method}` is for slots in this process, and those of limiter {:?} are on another \
             backend; put a local limit in front of it",
            self.name()
        );
    }

    /// This handle's rank, but for what is given.
    pub(crate) fn rank_with(&self, priority: Option<Priority>, tenant: Option<&Key>) -> Rank {
        Rank {
            priority: priority.unwrap_or(self.rank.priority),
            tenant: tenant.map(|key| self.core.name.fingerprint(key)).or(self.rank.tenant),
        }
    }

    /// Takes a free slot of [`Key::SHARED`], if it [`is_plain`](Self::is_plain). `None` calls for a
    /// full decision.
    #[inline]
    pub(crate) fn take_shared_slot(&self) -> Option<Permit> {
        self.core.take_plain_slot(self.core.shared_key, self.given)
    }

    /// The whole decision, where it takes neither I/O nor a wait.
    #[inline]
    pub(crate) fn enter_at_once(
        &self,
        key: &Key,
        terms: &Terms,
    ) -> Option<Result<Permit, Refusal>> {
        self.core.enter_at_once(key, terms)
    }

    pub(crate) fn enter_later(
        &self,
        key: Key,
        terms: Terms,
    ) -> BoxFuture<'static, Result<Permit, Refusal>> {
        let core = Arc::clone(&self.core);
        match core.measuring {
            Some(_) => Box::pin(async move { short_queue::enter(&core, &key, terms).await }),
            None => Box::pin(async move { core.enter(&key, terms).await }),
        }
    }

    /// Reports that a request has no key, and gives the refusal unless this is a dry run.
    pub(crate) fn refuse_keyless(&self) -> Result<Permit, Refusal> {
        self.core.refuse(&Key::SHARED, Reason::MissingKey)
    }
}

impl fmt::Debug for ConcurrencyLimiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let limit: &dyn fmt::Debug =
            if self.is_adaptive() { &"adaptive" } else { &self.core.limit(None, self.given) };
        f.debug_struct("ConcurrencyLimiter")
            .field("name", &self.core.name)
            .field("limit", limit)
            .finish_non_exhaustive()
    }
}
