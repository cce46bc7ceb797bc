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
pub struct RateLimiter {
    pub(super) core: Arc<Core>,
    /// The quota given for this handle's requests.
    pub(super) given: Option<Arc<Quota>>,
}

impl RateLimiter {
    /// The limiter's name.
    pub fn name(&self) -> &str {
        self.core.name.as_str()
    }

    /// A handle on the same counts, whose calls have `quota` as the one given for the request, as
    /// [`Rule::quota`](crate::Rule::quota) gives one in a layer.
    ///
    /// ```
    /// use tower_weir::{Quota, RateLimiter};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower::BoxError> {
    /// let monthly = RateLimiter::new("monthly", Quota::per_month(5));
    /// let pro = monthly.under(Quota::per_month(20));
    /// pro.try_acquire_many("acme", 5).await?;
    /// assert_eq!(pro.peek("acme").await?.remaining(), 15);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn under(&self, quota: impl Into<Quota>) -> Self {
        Self { core: Arc::clone(&self.core), given: Some(Arc::new(quota.into())) }
    }

    /// The keys that this process has refused most in the last five minutes, with how often, the most
    /// first. It is `None` unless the limiter was [told to list them](super::RateLimiterBuilder::list_most_refused).
    pub fn most_refused(&self) -> Option<Vec<(Key, u64)>> {
        self.core.most_refused.list()
    }

    /// Whether the backend, or a shard of it, is known to be down, so that the failure policy applies.
    pub fn is_backend_down(&self) -> bool {
        self.core.breaker.is_down()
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
        Admission::new(self, key, 1, Patience::NONE)
    }

    /// [`try_acquire`](Self::try_acquire) for `cost` tokens, all or none. It fails and is
    /// cancelled in the same way.
    #[inline]
    pub fn try_acquire_many(
        &self,
        key: impl Into<Key>,
        cost: u64,
    ) -> impl Future<Output = Result<(), Refusal>> {
        Admission::new(self, key, cost, Patience::NONE)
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
        Admission::new(self, key, 1, Patience::ENDLESS)
    }

    /// [`acquire`](Self::acquire) for `cost` tokens, all or none. It fails and is cancelled in the
    /// same way.
    pub fn acquire_many(
        &self,
        key: impl Into<Key>,
        cost: u64,
    ) -> impl Future<Output = Result<(), Refusal>> {
        Admission::new(self, key, cost, Patience::ENDLESS)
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
            let claim = limiter.direct_claim(key.into(), cost, Patience::up_to(longest_wait));
            Claim { sleeps: false, wants: Wants::Receipt, ..claim.detached() }
        };
        let mut booking = Booking::new(keys.into_iter().map(claim).collect(), None);
        async move { booking.finish().await.map(|()| Reservation::new(booking)) }
    }

    /// What is left of the key's quota, which is nothing while it is blocked. It charges nothing. If
    /// requests bring their own quota, ask [`under`](Self::under) that one.
    ///
    /// # Errors
    ///
    /// If the backend fails. The failure policy does not apply.
    ///
    /// # Cancelling
    ///
    /// Has no effect.
    pub async fn peek(&self, key: impl Into<Key>) -> Result<Budget, Error> {
        let outcome = remote::manage(self, key.into(), Op::Peek).await?;
        outcome.usable_budget().ok_or_else(|| Error::unsupported("the backend cannot peek"))
    }

    /// Forgets what the key has used, and its lockouts. A block and a quota that was set for it stay.
    ///
    /// # Errors
    ///
    /// If the backend fails.
    ///
    /// # Cancelling
    ///
    /// The key may or may not be reset.
    pub async fn reset(&self, key: impl Into<Key>) -> Result<(), Error> {
        remote::manage(self, key.into(), Op::Reset).await.map(drop)
    }

    /// Without this handle's own quota, which a rule gives in its own way.
    #[inline(always)]
    pub(crate) fn claim(&self, key: Key, cost: u64, patience: Patience) -> Claim<'_> {
        Claim::new(&self.core, key, cost, patience)
    }

    #[inline(always)]
    pub(crate) fn give_quota(&self, claim: &mut Claim<'_>) {
        if let Some(given) = &self.given {
            claim.quota = Some(**given);
        }
    }

    pub(super) fn direct_claim(&self, key: Key, cost: u64, patience: Patience) -> Claim<'_> {
        Claim { quota: self.given_quota(), ..self.claim(key, cost, patience) }
    }

    pub(crate) fn given_quota(&self) -> Option<Quota> {
        self.given.as_deref().copied()
    }

    /// Reports that a request has no key, and gives the refusal unless this is a dry run.
    pub(crate) fn refuse_keyless(&self) -> Option<Refusal> {
        self.core.most_refused.note(&Key::SHARED, Reason::MissingKey);
        self.core
            .telemetry
            .enforce(Refusal::of_rate(&self.core.name, Reason::MissingKey, None))
            .err()
    }

    pub(crate) fn can_refund(&self) -> bool {
        !self.core.backend.abilities().only_takes
    }

    pub(crate) fn is_dry_run(&self) -> bool {
        self.core.dry_run
    }

    pub(crate) fn built_in_quota(&self) -> &Quota {
        self.core.quotas.built_in()
    }
}

impl fmt::Debug for RateLimiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RateLimiter")
            .field("name", &self.core.name)
            .field("quota", self.core.quotas.get(None, self.given.as_deref(), &mut None))
            .finish_non_exhaustive()
    }
}
