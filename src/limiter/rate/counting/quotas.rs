//! An operator's calls about quotas, wherever those are kept.

use std::time::Duration;

use super::{Counts, Keeper, Subject};
use crate::{
    backend::{Change, Outcome, Own, Store},
    error::Error,
    key::Key,
    limiter::{
        failure::Breaker,
        settings::{Keeping, cannot_list, ends_temporary},
    },
    quota::Quota,
};

impl Counts {
    /// For `key` or the whole limiter. Gives the lasting quota from before, and whether the one in force
    /// may have changed.
    pub(in crate::limiter::rate) async fn change_quota(
        &self,
        key: Option<&Key>,
        change: Change<Quota>,
    ) -> Result<(Option<Quota>, bool), Error> {
        change.apply(None).map_or(Ok(()), |quota| self.backend.check_quota(&quota))?;
        let own = key.and_then(|key| self.quotas.own(self.name.fingerprint(key)));
        let was_temporary = own.is_some_and(|own| own.temporary_for.is_some());
        let before = self.quotas.update(self.store(), &self.name, key, change).await?;
        let is_changed =
            change.apply(before) != before || (was_temporary && ends_temporary(&change));
        key.filter(|_| is_changed).inspect(|key| self.forget_stock(key));
        Ok((before, is_changed))
    }

    pub(in crate::limiter::rate) async fn set_temporary_quota(
        &self,
        key: &Key,
        (quota, lasts): (Quota, Duration),
        on_end: impl FnOnce() + Send + 'static,
    ) -> Result<(), Error> {
        self.backend.check_quota(&quota)?;
        self.quotas
            .set_temporary(self.keeping(), (&self.name, key), (quota, lasts), on_end)
            .await?;
        self.forget_stock(key);
        Ok(())
    }

    /// The quota that the key has of its own, given the `outcome` of a look at it.
    pub(in crate::limiter::rate) fn own_quota(
        &self,
        subject: &Subject,
        outcome: &Outcome,
    ) -> Option<Own<Quota>> {
        if self.store().is_none() {
            return self.quotas.own(subject.fingerprint);
        }
        let stored = outcome.budget.filter(|_| outcome.quota_is_stored)?;
        Some(Own { value: stored.quota, temporary_for: outcome.temporary_for })
    }

    /// Those that may have a quota of their own or a block.
    pub(in crate::limiter::rate) async fn special_keys(&self) -> Result<Vec<Key>, Error> {
        let mut keys = match (self.keeper(), self.keeping()) {
            (Keeper::Table(table), _) => table.blocked_keys(&self.name),
            // Its blocks would be missing.
            (_, Keeping::Here) => return Err(cannot_list()),
            _ => Vec::new(),
        };
        keys.extend(self.quotas.special_keys(self.keeping(), &self.name).await?);
        Ok(keys)
    }

    fn store(&self) -> Option<(&dyn Store<Quota>, &Breaker)> {
        self.backend.quotas().zip(self.remote().map(|remote| &remote.breaker))
    }

    fn keeping(&self) -> Keeping<'_, Quota> {
        Keeping::new(self.store(), self.backend.abilities().own_quotas)
    }

    /// A node remembers the quotas of only so many keys, so the stock might not notice a change.
    fn forget_stock(&self, key: &Key) {
        self.stocks().map(|stocks| stocks.forget(self.name.fingerprint(key)));
    }
}
