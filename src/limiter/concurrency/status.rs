//! Looking at keys, which takes no slot.

use super::ConcurrencyLimiter;
use crate::{
    backend::Own,
    error::Error,
    key::Key,
    limiter::status::{self, SlotStatus, Source},
};

impl ConcurrencyLimiter {
    /// A key's limit, where that comes from, and how many of its slots are held. If requests bring their own
    /// limit, ask [`under`](Self::under) that one. It fails and is cancelled as [`in_use`](Self::in_use) is.
    pub async fn status(&self, key: impl Into<Key>) -> Result<SlotStatus, Error> {
        let key = key.into();
        let (Own { value: limit, temporary_for }, source) = self.in_force(&key).await?;
        Ok(SlotStatus { limit, source, in_use: self.in_use(key).await?, temporary_for })
    }

    /// The keys that have a limit of their own, each with its status. It works, fails and is cancelled as
    /// [a rate limiter's](crate::RateLimiter::special_keys) is.
    pub async fn special_keys(&self) -> Result<Vec<(Key, SlotStatus)>, Error> {
        let if_special = |key| async move {
            Ok(Some(self.status(key).await?).filter(|it| it.source == Source::Key))
        };
        let keys = self.core.limits.special_keys(self.keeping(), &self.core.name).await?;
        status::list(keys, if_special).await
    }
}
