//! The handle for rate limits.

use std::{fmt, sync::Arc, time::Duration};

use super::{
    admission::Admission, booking::Booking, claim::Claim, core::Core, remote,
    reservation::Reservation,
};
use crate::{
    algorithm::{Budget, Op, Patience, Wants},
    error::Error,
    key::Key,
    quota::Quota,
    refusal::{Reason, Refusal},
};

/// Enforces a [`Quota`] for each key. It is a cheap handle: clones share one budget.
///
/// ```
/// use tower_weir::{Rate, RateLimiter};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower::BoxError> {
/// let per_user = RateLimiter::new("user", Rate::per_minute(2));
/// per_user.try_acquire("alice").await?;
/// per_user.try_acquire("alice").await?;
///
/// let refusal = per_user.try_acquire("alice").await.unwrap_err();
/// assert_eq!(refusal.limiter(), "user");
/// assert_eq!(per_user.peek("bob").await?.remaining(), 2);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct RateLimiter(pub(super) Arc<Core>);

impl RateLimiter {
    /// The limiter's name.
    pub fn name(&self) -> &str {
        self.0.name.as_str()
    }

    /// Whether the backend, or a shard of it, is known to be down, so that the failure policy applies.
    pub fn is_backend_down(&self) -> bool {
        self.0.breaker.is_down()
    }

    /// Charges one token if the key has one now. It never waits for a turn.
    ///
    /// # Errors
    ///
    /// A refusal, which charges nothing.
    ///
    /// # Cancelling
    ///
    /// A charge that was already sent to a remote backend stands.
    #[inline]
    pub fn try_acquire(&self, key: impl Into<Key>) -> impl Future<Output = Result<(), Refusal>> {
        Admission::new(&self.0, key, 1, Patience::NONE)
    }

    /// [`try_acquire`](Self::try_acquire) for `cost` tokens, all or none. It fails and is
    /// cancelled in the same way.
    #[inline]
    pub fn try_acquire_many(
        &self,
        key: impl Into<Key>,
        cost: u64,
    ) -> impl Future<Output = Result<(), Refusal>> {
        Admission::new(&self.0, key, cost, Patience::NONE)
    }

    /// Books the key's next turn and waits for it. Turns go first come, first served.
    ///
    /// # Errors
    ///
    /// A refusal, at once, if the queue is full or the request can never pass.
    ///
    /// # Cancelling
    ///
    /// The turn is given back, unless a later one is booked. A booking whose reply is still on its
    /// way from a remote backend stands.
    pub fn acquire(&self, key: impl Into<Key>) -> impl Future<Output = Result<(), Refusal>> {
        Admission::new(&self.0, key, 1, Patience::ENDLESS)
    }

    /// [`acquire`](Self::acquire) for `cost` tokens, all or none. It fails and is cancelled in the
    /// same way.
    pub fn acquire_many(
        &self,
        key: impl Into<Key>,
        cost: u64,
    ) -> impl Future<Output = Result<(), Refusal>> {
        Admission::new(&self.0, key, cost, Patience::ENDLESS)
    }

    /// Books a turn for `cost` tokens, up to `longest_wait` ahead, without sleeping.
    ///
    /// # Errors
    ///
    /// A refusal, if the turn would be later than that or the quota's queue is full.
    ///
    /// # Cancelling
    ///
    /// A booking that was already sent to a remote backend stands.
    pub async fn reserve(
        &self,
        key: impl Into<Key>,
        cost: u64,
        longest_wait: Duration,
    ) -> Result<Reservation, Refusal> {
        Self::reserve_all([(self, key.into())], cost, longest_wait).await
    }

    /// [`reserve`](Self::reserve) with several limiters, all or nothing. The longest wait counts.
    ///
    /// Each limiter counts the request at its own turn, as nginx does. Requests that a slow limiter
    /// holds back may thus go closer together than a faster one allows. A layer avoids that, by
    /// charging the others when the request goes.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_weir::{Key, Rate, RateLimiter};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower::BoxError> {
    /// let per_user = RateLimiter::new("user", Rate::per_minute(6));
    /// let per_sku = RateLimiter::new("sku", Rate::per_second(20));
    ///
    /// let both = [(&per_user, Key::from("alice")), (&per_sku, Key::from(42))];
    /// let turn = RateLimiter::reserve_all(both, 1, Duration::from_secs(5)).await?;
    /// assert_eq!(turn.delay(), Duration::ZERO);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The refusal with the longest wait among the limiters that were asked.
    ///
    /// # Cancelling
    ///
    /// What is booked so far is given back, except a booking whose reply is still on its way.
    pub fn reserve_all<'a, K: Into<Key>>(
        keys: impl IntoIterator<Item = (&'a RateLimiter, K)>,
        cost: u64,
        longest_wait: Duration,
    ) -> impl Future<Output = Result<Reservation, Refusal>> + Send + 'static {
        let claim = |(limiter, key): (&Self, K)| {
            let claim = limiter.claim(key.into(), cost, Patience::up_to(longest_wait));
            Claim { sleeps: false, wants: Wants::Receipt, ..claim.detached() }
        };
        let mut booking = Booking::new(keys.into_iter().map(claim).collect(), None);
        async move { booking.finish().await.map(|()| Reservation(booking)) }
    }

    /// What is left of the key's quota. It charges nothing.
    ///
    /// # Errors
    ///
    /// If the backend fails. The failure policy does not apply.
    ///
    /// # Cancelling
    ///
    /// Has no effect.
    pub async fn peek(&self, key: impl Into<Key>) -> Result<Budget, Error> {
        let outcome = remote::manage(&self.0, key.into(), Op::Peek).await?;
        outcome.budget.ok_or_else(|| Error::unsupported("the backend cannot peek"))
    }

    /// Forgets what the key has used. A quota that was set for it stays.
    ///
    /// # Errors
    ///
    /// If the backend fails.
    ///
    /// # Cancelling
    ///
    /// The key may or may not be reset.
    pub async fn reset(&self, key: impl Into<Key>) -> Result<(), Error> {
        remote::manage(&self.0, key.into(), Op::Reset).await.map(drop)
    }

    #[inline(always)]
    pub(crate) fn claim(&self, key: Key, cost: u64, patience: Patience) -> Claim<'_> {
        Claim::new(&self.0, key, cost, patience)
    }

    /// Reports a refusal that a layer decided on, and gives it unless this is a dry run.
    pub(crate) fn refuse(&self, reason: Reason) -> Option<Refusal> {
        self.0.telemetry.enforce(Refusal::of_rate(&self.0.name, reason, None)).err()
    }

    pub(crate) fn is_dry_run(&self) -> bool {
        self.0.dry_run
    }

    pub(crate) fn built_in_quota(&self) -> &Quota {
        self.0.quotas.built_in()
    }
}

impl fmt::Debug for RateLimiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RateLimiter")
            .field("name", &self.0.name)
            .field("quota", &self.0.quotas.copy(None))
            .finish_non_exhaustive()
    }
}
