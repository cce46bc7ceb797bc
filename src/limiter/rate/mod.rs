//! The handle for rate limits.

mod booking;
mod builder;
mod claim;
mod core;
mod quotas;
mod reservation;
#[cfg(feature = "redis")]
mod together;
mod waiters;

use std::{fmt, sync::Arc, time::Duration};

pub(crate) use booking::Booking;
pub use builder::RateLimiterBuilder;
pub(crate) use claim::{Claim, Settlement, Terms};
pub use reservation::{Cancellation, Reservation};

use self::core::Core;
use crate::{
    algorithm::{Budget, Op, Owed, Patience},
    error::Error,
    key::Key,
    name::Name,
    quota::Quota,
    refusal::Refusal,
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
pub struct RateLimiter(Arc<Core>);

impl RateLimiter {
    /// A limiter that counts in this process. The name appears in refusals, headers and metrics.
    ///
    /// # Panics
    ///
    /// If the name is not 1 to 128 printable ASCII characters.
    #[track_caller]
    pub fn new(name: impl Into<String>, quota: impl Into<Quota>) -> Self {
        Self::builder(name, quota).build()
    }

    /// Starts a limiter with another backend or other options.
    pub fn builder(name: impl Into<String>, quota: impl Into<Quota>) -> RateLimiterBuilder {
        RateLimiterBuilder::new(name.into(), quota.into())
    }

    /// The limiter's name.
    pub fn name(&self) -> &str {
        self.0.name.as_str()
    }

    /// Whether the backend is known to be down, so that the failure policy applies.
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
        self.admit(key, 1, Patience::NONE)
    }

    /// [`try_acquire`](Self::try_acquire) for `cost` tokens, all or none. It fails and is
    /// cancelled in the same way.
    #[inline]
    pub fn try_acquire_many(
        &self,
        key: impl Into<Key>,
        cost: u64,
    ) -> impl Future<Output = Result<(), Refusal>> {
        self.admit(key, cost, Patience::NONE)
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
        self.admit(key, 1, Patience::ENDLESS)
    }

    /// [`acquire`](Self::acquire) for `cost` tokens, all or none. It fails and is cancelled in the
    /// same way.
    pub fn acquire_many(
        &self,
        key: impl Into<Key>,
        cost: u64,
    ) -> impl Future<Output = Result<(), Refusal>> {
        self.admit(key, cost, Patience::ENDLESS)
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
        let claims =
            keys.into_iter().map(|(limiter, key)| Claim::new(limiter, key.into(), cost, None));
        Reservation::make(Booking::new(claims), Patience::up_to(longest_wait))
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
        let outcome = self.0.manage(&key.into(), Op::Peek).await?;
        let details = outcome.details.ok_or_else(|| Error::unsupported("the backend cannot peek"));
        Ok(details?.budget)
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
        self.0.manage(&key.into(), Op::Reset).await.map(drop)
    }

    #[inline]
    async fn admit(
        &self,
        key: impl Into<Key>,
        cost: u64,
        patience: Patience,
    ) -> Result<(), Refusal> {
        // In a block, so that the key stays out of the future until the future needs it.
        let in_full = {
            let key = key.into();
            if self.take_usual(&key, cost).is_some() {
                return Ok(());
            }
            self.admit_in_full(key, cost, patience)
        };
        in_full.await
    }

    async fn admit_in_full(&self, key: Key, cost: u64, patience: Patience) -> Result<(), Refusal> {
        match self.decide_at_once(&key, cost, None, patience, false) {
            Some((decision, _)) => decision,
            None if patience == Patience::NONE => self.0.decide_without_waiting(&key, cost).await,
            None => self.admit_later(key, cost, patience).await,
        }
    }

    /// Admits a known key that has room in the built-in token bucket, in this process. `None` has
    /// charged nothing, and calls for a full decision.
    #[inline(always)]
    pub(crate) fn take_usual(&self, key: &Key, cost: u64) -> Option<Owed> {
        self.0.take_usual(key, cost)
    }

    /// Boxed, so that the future of a decision in this process stays small.
    pub(crate) fn admit_later(
        &self,
        key: Key,
        cost: u64,
        patience: Patience,
    ) -> super::BoxFuture<Result<(), Refusal>> {
        let booking = Booking::new([Claim::new(self, key, cost, None)]);
        let turn = booking.turn(Terms::waiting(patience));
        Box::pin(async { turn.await.map(drop).map_err(|denial| denial.refusal) })
    }

    /// The whole decision, where it takes neither I/O nor a wait. `None` has charged nothing.
    pub(crate) fn decide_at_once(
        &self,
        key: &Key,
        cost: u64,
        quota: Option<&Quota>,
        patience: Patience,
        wants_budget: bool,
    ) -> Option<(Result<(), Refusal>, Option<Budget>)> {
        self.0.decide_at_once(key, cost, quota, patience, wants_budget)
    }

    /// Reports a refusal that a layer decided on, and gives it back unless this is a dry run.
    pub(crate) fn enforce(&self, refusal: Refusal) -> Result<(), Refusal> {
        self.0.enforce(refusal)
    }

    #[inline]
    pub(crate) fn checked_name(&self) -> &Name {
        &self.0.name
    }

    #[inline]
    pub(crate) fn built_in_quota(&self) -> &Quota {
        self.0.quotas.built_in()
    }

    #[inline]
    pub(crate) fn is_dry_run(&self) -> bool {
        self.0.dry_run
    }
}

impl fmt::Debug for RateLimiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RateLimiter")
            .field("name", &self.0.name)
            .field("quota", &self.0.quotas.get(None, None))
            .finish_non_exhaustive()
    }
}
