//! The handle for concurrency limits.

mod builder;
mod core;
mod limits;
mod outage;
mod permit;

use std::{fmt, sync::Arc, time::Duration};

pub use builder::ConcurrencyLimiterBuilder;
pub use permit::Permit;

use self::core::Core;
use super::BoxFuture;
use crate::{
    key::Key,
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
pub struct ConcurrencyLimiter(Arc<Core>);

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
        ConcurrencyLimiterBuilder::new(name.into(), limit)
    }

    /// The limiter's name.
    pub fn name(&self) -> &str {
        self.0.name.as_str()
    }

    /// Whether the backend, or a shard of it, is known to be down, so that the failure policy applies.
    pub fn is_backend_down(&self) -> bool {
        self.0.breaker.is_down()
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

    /// Waits for a slot, first come, first served.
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
        self.acquire_within(key, Duration::MAX).await
    }

    /// [`acquire`](Self::acquire), which also gives up after `longest_wait`. It is cancelled in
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
        let key = key.into();
        match self.enter_at_once(&key, longest_wait) {
            Some(decision) => decision,
            None => self.enter_later(key, longest_wait).await,
        }
    }

    /// Takes a slot of [`Key::SHARED`] that is free in this process. `None` calls for a full decision.
    #[inline(always)]
    pub(crate) fn take_shared_slot(&self) -> Option<Permit> {
        self.0.take_free_slot(self.0.shared_key)
    }

    /// The whole decision, where it takes neither I/O nor a wait.
    #[inline]
    pub(crate) fn enter_at_once(
        &self,
        key: &Key,
        longest_wait: Duration,
    ) -> Option<Result<Permit, Refusal>> {
        self.0.enter_at_once(key, longest_wait)
    }

    pub(crate) fn enter_later(
        &self,
        key: Key,
        longest_wait: Duration,
    ) -> BoxFuture<'static, Result<Permit, Refusal>> {
        let core = Arc::clone(&self.0);
        Box::pin(async move { core.enter(&key, longest_wait).await })
    }

    /// Reports a refusal that a layer decided on, and gives it unless this is a dry run.
    pub(crate) fn refuse(&self, reason: Reason) -> Result<Permit, Refusal> {
        self.0.refuse(reason)
    }
}

impl fmt::Debug for ConcurrencyLimiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ConcurrencyLimiter")
            .field("name", &self.0.name)
            .field("limit", &self.0.limits.copy(None))
            .finish_non_exhaustive()
    }
}
