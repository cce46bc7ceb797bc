//! Blocking a key.

use std::time::Duration;

use super::RateLimiter;
use crate::{algorithm::Op, clock::nanos, error::Error, key::Key, quota::Quota};

impl RateLimiter {
    /// Refuses the key for `duration` with [`Reason::Blocked`](crate::Reason::Blocked), whatever is
    /// left of its quota. A block of zero does nothing, and none shortens an earlier one.
    ///
    /// A request that may wait so long is held until the block ends. So are those that wait already;
    /// they keep their order and the quota's pace. That is how a client obeys an
    /// upstream's `Retry-After`. A [`Reservation`](crate::Reservation) that was made is not put off.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_weir::{Rate, RateLimiter, Reason};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower::BoxError> {
    /// let per_user = RateLimiter::new("user", Rate::per_second(10));
    /// per_user.block("mallory", Duration::from_secs(3600)).await?;
    /// assert_eq!(per_user.try_acquire("mallory").await.unwrap_err().reason(), Reason::Blocked);
    ///
    /// per_user.unblock("mallory").await?;
    /// per_user.try_acquire("mallory").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the duration is above [`Quota::MAX_PERIOD`], or half of a [`LocalBackend`](crate::LocalBackend)'s
    /// keys are blocked already. If the backend fails: under [`OnFailure::Local`](crate::OnFailure::Local)
    /// this node then enforces the block alone, until the backend is back.
    ///
    /// # Cancelling
    ///
    /// The key may or may not be blocked.
    pub async fn block(&self, key: impl Into<Key>, duration: Duration) -> Result<(), Error> {
        if duration > Quota::MAX_PERIOD {
            return Err(Error::config(format!(
                "a block of {duration:?} is too long; use up to 100 days, or a quota of zero for the key"
            )));
        } else if duration.is_zero() {
            return Ok(());
        }
        self.manage(key.into(), Op::Block { lasts: nanos(duration) }).await
    }

    /// Lifts a block and a [lockout](crate::RateLimiterBuilder::lockout), and forgets the key's earlier
    /// lockouts. What it has used stays used; [`reset`](Self::reset) clears that.
    ///
    /// # Errors
    ///
    /// If the backend fails.
    ///
    /// # Cancelling
    ///
    /// The key may or may not be unblocked.
    pub async fn unblock(&self, key: impl Into<Key>) -> Result<(), Error> {
        self.manage(key.into(), Op::Unblock).await
    }
}
