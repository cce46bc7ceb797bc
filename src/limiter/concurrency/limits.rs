//! Changing a limiter's limits while it runs.

use super::ConcurrencyLimiter;
use crate::{algorithm::adaptive::Level, backend::Change, error::Error, key::Key};

/// # Changing limits
///
/// A key has the first of these that exists: the limit set for it, the one given for the request, the
/// one set for the limiter, and the one it was built with. A higher limit lets waiters in at once. A
/// lower one takes no permit away: nobody enters until the holders are fewer than it. A limit of zero
/// refuses the waiters.
///
/// A limit that is set pins an adaptive one, until it is cleared.
///
/// With Redis the limits are kept there: a change reaches every node within a second, and outlives
/// the nodes. Each of these methods gives an error if the backend fails. The change may or may not
/// be made then.
impl ConcurrencyLimiter {
    /// Sets the limit for all keys. If it is cancelled, the limit may or may not be set.
    pub async fn set_limit(&self, limit: usize) -> Result<(), Error> {
        self.change(None, Change::Set(limit)).await.map(drop)
    }

    /// Sets the limit for one key. If it is cancelled, the limit may or may not be set.
    pub async fn set_limit_for(&self, key: impl Into<Key>, limit: usize) -> Result<(), Error> {
        self.change(Some(key.into()), Change::Set(limit)).await.map(drop)
    }

    /// Sets the limit for all keys unless one is set, and says whether it did. If it is cancelled,
    /// the limit may or may not be set.
    pub async fn set_limit_if_absent(&self, limit: usize) -> Result<bool, Error> {
        Ok(self.change(None, Change::SetIfAbsent(limit)).await?.is_none())
    }

    /// Sets the limit for one key unless it has one, and says whether it did. If it is cancelled,
    /// the limit may or may not be set.
    pub async fn set_limit_if_absent_for(
        &self,
        key: impl Into<Key>,
        limit: usize,
    ) -> Result<bool, Error> {
        Ok(self.change(Some(key.into()), Change::SetIfAbsent(limit)).await?.is_none())
    }

    /// The limit for all keys: the one that was set, or else the built-in one, or else the one that
    /// an adaptive limiter has found for [`Key::SHARED`]. Cancelling it has no effect.
    pub async fn limit(&self) -> Result<usize, Error> {
        let limit = self.change(None, Change::Read).await?;
        Ok(limit.unwrap_or_else(|| self.unset_limit(&Key::SHARED)))
    }

    /// The limit that this key has now, whether it was set, built in or found by an adaptive
    /// limiter. Cancelling it has no effect.
    pub async fn limit_in_force(&self, key: impl Into<Key>) -> Result<usize, Error> {
        let key = key.into();
        let set = match self.limit_for(key.clone()).await? {
            None => self.change(None, Change::Read).await?,
            own => own,
        };
        Ok(set.unwrap_or_else(|| self.unset_limit(&key)))
    }

    /// The limit that was set for this key, if any. Cancelling it has no effect.
    pub async fn limit_for(&self, key: impl Into<Key>) -> Result<Option<usize>, Error> {
        self.change(Some(key.into()), Change::Read).await
    }

    /// Goes back to the built-in limit; limits of single keys stay. If it is cancelled, the limit
    /// may or may not be cleared.
    pub async fn clear_limit(&self) -> Result<(), Error> {
        self.change(None, Change::Clear).await.map(drop)
    }

    /// Removes the limit that was set for this key. If it is cancelled, the limit may or may not
    /// be cleared.
    pub async fn clear_limit_for(&self, key: impl Into<Key>) -> Result<(), Error> {
        self.change(Some(key.into()), Change::Clear).await.map(drop)
    }

    fn unset_limit(&self, key: &Key) -> usize {
        let Some(settings) = self.core.measuring.as_ref().filter(|_| self.core.is_adaptive) else {
            return *self.core.limits.built_in();
        };
        let found = self.core.semaphores.level(self.core.name.fingerprint(key));
        found.unwrap_or_else(|| Level::new(&settings.bounds, 0).limit())
    }

    async fn change(
        &self,
        key: Option<Key>,
        change: Change<usize>,
    ) -> Result<Option<usize>, Error> {
        let core = &self.core;
        let store = core.backend.limits().zip(Some(&core.breaker));
        core.limits.update(store, &core.name, key.as_ref(), change).await
    }
}
