//! Changing a limiter's quotas while it runs.

use std::{sync::Arc, time::Duration};

use super::RateLimiter;
use crate::{backend::Change, error::Error, key::Key, quota::Quota};

/// # Changing quotas
///
/// A request gets the first of these that exists: the quota set for its key, the one given for the
/// request, the one set for the limiter, and the one it was built with. A change applies to a key's
/// waiters and its next request, and what the key has used stays used. A key that had refilled starts afresh. Each
/// algorithm keeps a count of its own, so a key also starts afresh under one that is new to it.
///
/// With Redis the quotas are kept there: a change reaches every node within a second, and outlives
/// the nodes. Each of these methods gives an error if the backend fails or cannot enforce the
/// quota. If one is cancelled, or fails by its deadline, the change may or may not be made.
impl RateLimiter {
    /// Sets the quota for all keys. If it is cancelled, the quota may or may not be set.
    pub async fn set_quota(&self, quota: impl Into<Quota>) -> Result<(), Error> {
        self.change(None, Change::Set(quota.into())).await.map(drop)
    }

    /// Sets the quota for one key, and ends a temporary one. If it is cancelled, the quota may or may not
    /// be set.
    pub async fn set_quota_for(
        &self,
        key: impl Into<Key>,
        quota: impl Into<Quota>,
    ) -> Result<(), Error> {
        self.change(Some(key.into()), Change::Set(quota.into())).await.map(drop)
    }

    /// Gives one key a quota that ends by itself, on the backend's clock and with no node running. Then
    /// what applied before is back. It replaces an earlier temporary quota, so one that `lasts` no time
    /// ends that. If it is cancelled, the quota may or may not be set.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_weir::{Rate, RateLimiter};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower::BoxError> {
    /// let api = RateLimiter::new("api", Rate::per_minute(100));
    /// api.set_temporary_quota_for("acme", Rate::per_minute(1_000), Duration::from_secs(86_400)).await?;
    /// assert_eq!(api.status("acme").await?.remaining(), 1_000);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Also if `lasts` is above [`Quota::MAX_PERIOD`], or the backend has a [store](crate::backend::Store)
    /// of your own, which could not end it. Nothing is changed then.
    pub async fn set_temporary_quota_for(
        &self,
        key: impl Into<Key>,
        quota: impl Into<Quota>,
        lasts: Duration,
    ) -> Result<(), Error> {
        let (key, quota, core) = (key.into(), quota.into(), Arc::downgrade(&self.core));
        let fingerprint = self.core.counts.name.fingerprint(&key);
        let on_end = move || {
            let Some(core) = core.upgrade() else { return };
            core.counts.quotas.ended(fingerprint);
            core.lines.look_again(Some(fingerprint));
        };
        self.core.counts.set_temporary_quota(&key, (quota, lasts), on_end).await?;
        self.core.lines.look_again(Some(fingerprint));
        Ok(())
    }

    /// Sets the quota for all keys unless one is set, and says whether it did. If it is cancelled,
    /// the quota may or may not be set.
    pub async fn set_quota_if_absent(&self, quota: impl Into<Quota>) -> Result<bool, Error> {
        Ok(self.change(None, Change::SetIfAbsent(quota.into())).await?.is_none())
    }

    /// Sets the quota for one key unless it has a lasting one, and says whether it did. If it is cancelled,
    /// the quota may or may not be set.
    pub async fn set_quota_if_absent_for(
        &self,
        key: impl Into<Key>,
        quota: impl Into<Quota>,
    ) -> Result<bool, Error> {
        Ok(self.change(Some(key.into()), Change::SetIfAbsent(quota.into())).await?.is_none())
    }

    /// The quota for all keys: the one that was set, or else the built-in one. Cancelling it has
    /// no effect.
    pub async fn quota(&self) -> Result<Quota, Error> {
        Ok(self.change(None, Change::Read).await?.unwrap_or(self.built_in_quota()))
    }

    /// The lasting quota that was set for this key, if any. Cancelling it has no effect.
    pub async fn quota_for(&self, key: impl Into<Key>) -> Result<Option<Quota>, Error> {
        self.change(Some(key.into()), Change::Read).await
    }

    /// Goes back to the built-in quota; quotas of single keys stay. If it is cancelled, the quota
    /// may or may not be cleared.
    pub async fn clear_quota(&self) -> Result<(), Error> {
        self.change(None, Change::Clear).await.map(drop)
    }

    /// Removes the quota that was set for this key, and a temporary one. If it is cancelled, the quota may or may not
    /// be cleared.
    pub async fn clear_quota_for(&self, key: impl Into<Key>) -> Result<(), Error> {
        self.change(Some(key.into()), Change::Clear).await.map(drop)
    }

    /// Whether one is set for all keys, as far as this node knows without asking.
    #[cfg(feature = "config")]
    pub(crate) fn has_set_quota(&self) -> bool {
        self.core.counts.quotas.source(false, false) == crate::limiter::Source::Limiter
    }

    async fn change(
        &self,
        key: Option<Key>,
        change: Change<Quota>,
    ) -> Result<Option<Quota>, Error> {
        let counts = &self.core.counts;
        let (before, is_changed) = counts.change_quota(key.as_ref(), change).await?;
        // A stored quota applies to all limiters of the name, so it makes none of them differ.
        if key.is_none() && counts.backend.quotas().is_none() {
            self.core.registration.declare(counts.quotas.copy(None));
        }
        if is_changed {
            self.core.lines.look_again(key.map(|key| counts.name.fingerprint(&key)));
        }
        Ok(before)
    }
}
