//! Looking at keys, which charges nothing.

use super::RateLimiter;
use crate::{
    algorithm::{Budget, Op, Outcome, Step, Wants},
    error::Error,
    key::Key,
    limiter::{
        rate::counting::Subject,
        status::{self, Source, Status},
    },
};

impl RateLimiter {
    /// What is left of the key's quota, which is nothing while it is blocked or has waiters. It
    /// charges nothing. If requests bring their own quota, ask [`under`](Self::under) that one.
    ///
    /// # Errors
    ///
    /// If the backend fails. The failure policy does not apply.
    ///
    /// # Cancelling
    ///
    /// Has no effect.
    pub async fn peek(&self, key: impl Into<Key>) -> Result<Budget, Error> {
        let subject = self.subject(key.into());
        self.usable(&subject, self.core.counts.manage(&subject, Op::Peek).await?)
    }

    /// Why a key is refused, if it is: its quota and where that comes from, what it has used, and
    /// whether it is blocked. It fails and is cancelled as [`peek`](Self::peek) is.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_weir::{Rate, RateLimiter, Source};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower::BoxError> {
    /// let api = RateLimiter::new("api", Rate::per_day(100));
    /// api.try_acquire_many("acme", 30).await?;
    /// api.block("acme", Duration::from_secs(60)).await?;
    ///
    /// let status = api.status("acme").await?;
    /// assert_eq!((status.source(), status.used(), status.remaining()), (Source::BuiltIn, 30, 0));
    /// assert!(status.blocked_for().is_some());
    /// # Ok(()) }
    /// ```
    pub async fn status(&self, key: impl Into<Key>) -> Result<Status, Error> {
        Ok(self.look_at(key.into()).await?.0)
    }

    /// The keys that have a quota of their own or a [block](Self::block), each with its status. One that is
    /// only locked out is not among them.
    ///
    /// On Redis it goes through all keys in short steps, so it takes time but holds nobody up. Shards that
    /// are down are left out, with a warning in the log. A key that Redis holds as a digest is listed as that,
    /// which the calls that change or look at a key accept.
    ///
    /// # Errors
    ///
    /// If the backend fails. [`Unsupported`](crate::ErrorKind::Unsupported) on a backend of your own or
    /// governor's, behind a Redis proxy, and where Redis does not allow `SCAN`.
    ///
    /// # Cancelling
    ///
    /// Has no effect.
    pub async fn special_keys(&self) -> Result<Vec<(Key, Status)>, Error> {
        let if_special = |key| async move {
            let (status, is_blocked) = self.look_at(key).await?;
            Ok((is_blocked || status.source == Source::Key).then_some(status))
        };
        status::list(self.core.counts.special_keys().await?, if_special).await
    }

    /// Also says whether the key has a block, as opposed to a lockout.
    async fn look_at(&self, key: Key) -> Result<(Status, bool), Error> {
        let (counts, subject) = (&self.core.counts, self.subject(key));
        let outcome = counts.manage(&subject, Op::Peek).await?;
        let (usable, own) = (self.usable(&subject, outcome)?, counts.own_quota(&subject, &outcome));
        let Budget { quota, remaining: unspent, .. } = outcome.budget.unwrap_or(usable);
        let status = Status {
            quota,
            source: counts.quotas.source(own.is_some(), subject.given.is_some()),
            used: quota.capacity().saturating_sub(unspent),
            remaining: usable.remaining,
            blocked_for: outcome.barred.is_any().then(|| outcome.barred.lasts()),
            temporary_for: own.and_then(|own| own.temporary_for),
        };
        Ok((status, outcome.barred.blocked_for > 0))
    }

    /// The budget in the `outcome` of a look, as a request would find it.
    fn usable(&self, subject: &Subject, mut outcome: Outcome) -> Result<Budget, Error> {
        if let Some(behind) =
            self.core.lines.foresee(subject, Step::plain(Op::Peek, 0, Wants::Budget))
        {
            outcome.budget = behind.budget.filter(|it| it.retry_after > 0).or(outcome.budget);
        }
        outcome.usable_budget().ok_or_else(|| Error::unsupported("the backend cannot peek"))
    }
}
