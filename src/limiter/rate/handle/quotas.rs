//! Changing a limiter's quotas while it runs.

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

    /// Sets the quota for one key. If it is cancelled, the quota may or may not be set.
    pub async fn set_quota_for(
        &self,
        key: impl Into<Key>,
        quota: impl Into<Quota>,
    ) -> Result<(), Error> {
        self.change(Some(key.into()), Change::Set(quota.into())).await.map(drop)
    }

    /// Sets the quota for all keys unless one is set, and says whether it did. If it is cancelled,
    /// the quota may or may not be set.
    pub async fn set_quota_if_absent(&self, quota: impl Into<Quota>) -> Result<bool, Error> {
        Ok(self.change(None, Change::SetIfAbsent(quota.into())).await?.is_none())
    }

    /// Sets the quota for one key unless it has one, and says whether it did. If it is cancelled,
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
        Ok(self.change(None, Change::Read).await?.unwrap_or(*self.built_in_quota()))
    }

    /// The quota that was set for this key, if any. Cancelling it has no effect.
    pub async fn quota_for(&self, key: impl Into<Key>) -> Result<Option<Quota>, Error> {
        self.change(Some(key.into()), Change::Read).await
    }

    /// Goes back to the built-in quota; quotas of single keys stay. If it is cancelled, the quota
    /// may or may not be cleared.
    pub async fn clear_quota(&self) -> Result<(), Error> {
        self.change(None, Change::Clear).await.map(drop)
    }

    /// Removes the quota that was set for this key. If it is cancelled, the quota may or may not
    /// be cleared.
    pub async fn clear_quota_for(&self, key: impl Into<Key>) -> Result<(), Error> {
        self.change(Some(key.into()), Change::Clear).await.map(drop)
    }

    async fn change(
        &self,
        key: Option<Key>,
        change: Change<Quota>,
    ) -> Result<Option<Quota>, Error> {
        let counts = &self.core.counts;
        let before = counts.change_quota(key.as_ref(), change).await?;
        // A stored quota applies to all limiters of the name, so it makes none of them differ.
        if key.is_none() && counts.backend.quotas().is_none() {
            self.core.registration.declare(counts.quotas.copy(None));
        }
        if change.apply(before) != before {
            self.core.lines.look_again(key.map(|key| counts.name.fingerprint(&key)));
        }
        Ok(before)
    }
}
