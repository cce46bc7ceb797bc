//! Changing a limiter's limits while it runs.

use std::{sync::Arc, time::Duration};

use super::ConcurrencyLimiter;
use crate::{
    algorithm::adaptive::Level,
    backend::{Change, Own, Store},
    error::Error,
    key::Key,
    limiter::{failure::Breaker, settings::Keeping, status::Source},
};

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

    /// Sets the limit for one key, and ends a temporary one. If it is cancelled, the limit may or may not
    /// be set.
    pub async fn set_limit_for(&self, key: impl Into<Key>, limit: usize) -> Result<(), Error> {
        self.change(Some(key.into()), Change::Set(limit)).await.map(drop)
    }

    /// Gives one key a limit that ends by itself, as
    /// [`set_temporary_quota_for`](crate::RateLimiter::set_temporary_quota_for) does a quota. It fails and is
    /// cancelled in the same way.
    pub async fn set_temporary_limit_for(
        &self,
        key: impl Into<Key>,
        limit: usize,
        lasts: Duration,
    ) -> Result<(), Error> {
        let (core, key) = (&self.core, key.into());
        let (weak, fingerprint) = (Arc::downgrade(core), core.name.fingerprint(&key));
        let on_end = move || drop(weak.upgrade().inspect(|core| core.limits.ended(fingerprint)));
        core.limits.set_temporary(self.keeping(), (&core.name, &key), (limit, lasts), on_end).await
    }

    /// Sets the limit for all keys unless one is set, and says whether it did. If it is cancelled,
    /// the limit may or may not be set.
    pub async fn set_limit_if_absent(&self, limit: usize) -> Result<bool, Error> {
        Ok(self.change(None, Change::SetIfAbsent(limit)).await?.is_none())
    }

    /// Sets the limit for one key unless it has a lasting one, and says whether it did. If it is cancelled,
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
        Ok(self.in_force(&key.into()).await?.0.value)
    }

    /// The lasting limit that was set for this key, if any. Cancelling it has no effect.
    pub async fn limit_for(&self, key: impl Into<Key>) -> Result<Option<usize>, Error> {
        self.change(Some(key.into()), Change::Read).await
    }

    /// Goes back to the built-in limit; limits of single keys stay. If it is cancelled, the limit
    /// may or may not be cleared.
    pub async fn clear_limit(&self) -> Result<(), Error> {
        self.change(None, Change::Clear).await.map(drop)
    }

    /// Removes the limit that was set for this key, and a temporary one. If it is cancelled, the limit may or may not
    /// be cleared.
    pub async fn clear_limit_for(&self, key: impl Into<Key>) -> Result<(), Error> {
        self.change(Some(key.into()), Change::Clear).await.map(drop)
    }

    /// Whether one is set for all keys, as far as this node knows without asking.
    #[cfg(feature = "config")]
    pub(crate) fn has_set_limit(&self) -> bool {
        self.core.limits.source(false, false) == Source::Limiter
    }

    pub(super) async fn in_force(&self, key: &Key) -> Result<(Own<usize>, Source), Error> {
        let core = &self.core;
        if let Some(own) = core.limits.read_own(self.keeping(), (&core.name, key)).await? {
            return Ok((own, Source::Key));
        }
        let (value, source) = match self.given {
            Some(given) => (given, Source::Plan),
            None => match self.change(None, Change::Read).await? {
                Some(set) => (set, Source::Limiter),
                None => (self.unset_limit(key), Source::BuiltIn),
            },
        };
        Ok((Own { value, temporary_for: None }, source))
    }

    fn unset_limit(&self, key: &Key) -> usize {
        let Some(settings) = self.core.measuring.as_ref().filter(|_| self.core.is_adaptive) else {
            return self.core.limits.built_in();
        };
        let found = self.core.semaphores.level(self.core.name.fingerprint(key));
        found.unwrap_or_else(|| Level::new(&settings.bounds, 0).limit())
    }

    async fn change(
        &self,
        key: Option<Key>,
        change: Change<usize>,
    ) -> Result<Option<usize>, Error> {
        self.core.limits.update(self.store(), &self.core.name, key.as_ref(), change).await
    }

    fn store(&self) -> Option<(&dyn Store<usize>, &Breaker)> {
        self.core.backend.limits().zip(Some(&self.core.breaker))
    }

    pub(super) fn keeping(&self) -> Keeping<'_, usize> {
        Keeping::new(self.store(), self.core.backend.abilities().own_limits)
    }
}
