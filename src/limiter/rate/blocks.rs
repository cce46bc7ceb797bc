//! Blocking a key, and what a block does to the requests that wait for it.

use std::{task::Waker, time::Duration};

use super::{claim::Claim, handle::RateLimiter, remote};
use crate::{
    algorithm::{Op, Outcome},
    clock::nanos,
    error::Error,
    key::Key,
    quota::Quota,
};

impl RateLimiter {
    /// Refuses the key for `duration` with [`Reason::Blocked`](crate::Reason::Blocked), whatever is
    /// left of its quota. A block of zero does nothing, and none shortens an earlier one.
    ///
    /// A request that may wait so long is held until the block ends. So are those that wait already in
    /// this process; they keep their order and the quota's pace. That is how a client obeys an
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
        remote::manage(self, key.into(), Op::Block { lasts: nanos(duration) }).await.map(drop)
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
        remote::manage(self, key.into(), Op::Unblock).await.map(drop)
    }
}

impl Claim<'_> {
    /// Passes on to the key's waiters what the `outcome` of `op` tells of a block.
    #[inline]
    pub(super) fn heed(&self, op: Op, outcome: &Outcome) {
        let now = || self.core.clock.steady_nanos();
        match (outcome.barred.blocked_for, op) {
            // Any other reply may be from before the block.
            (0, Op::Unblock | Op::Peek) => self.core.lines.unblock(self.fingerprint, now()),
            (0, _) => {}
            (lasts, _) => self.put_sleepers_off(now().saturating_add(lasts)),
        }
    }

    pub(super) fn put_sleepers_off(&self, until: u64) {
        let sleepers = self.core.lines.block(self.fingerprint, until);
        for sleeper in &sleepers {
            let theirs = Claim { quota: sleeper.quota.as_deref().copied(), ..self.clone() };
            // A refund that fails makes them slower than they need be, which is the safe side.
            sleeper.part.map(|part| theirs.refund(part));
        }
        sleepers.into_iter().rev().filter_map(|sleeper| sleeper.waker).for_each(Waker::wake);
    }

    /// Whether the latest answer is a block that the request can outwait, once it has `waited`.
    #[inline(never)]
    pub(super) fn may_be_held(&self, wait: Duration, waited: u64) -> bool {
        let barred = self.outcome.barred;
        self.sleeps
            && barred.blocked_for > 0
            && barred.locked_for == 0
            && nanos(wait) <= self.patience_with_block(waited)
    }

    pub(super) fn patience_with_block(&self, waited: u64) -> u64 {
        let (key, given) = (Some(self.fingerprint), self.quota.as_ref());
        self.patience.with_block(self.core.quotas.get(key, given, &mut None)).saturating_sub(waited)
    }
}
