//! The handle for rate limits.

mod blocks;
mod builder;
mod charge;
mod quotas;
mod reservation;
mod status;

use std::{fmt, sync::Arc, time::Duration};

pub use builder::RateLimiterBuilder;
pub use charge::Charge;
pub use reservation::{Cancellation, Reservation};

use super::{
    counting::Subject,
    deciding::{Admission, Claim, Core, Demand, PendingRequest, decide},
};
use crate::{
    algorithm::{Op, Patience, Wants},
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
    core: Arc<Core>,
    /// The quota given for this handle's requests.
    given: Option<Arc<Quota>>,
}

impl RateLimiter {
    /// The limiter's name.
    pub fn name(&self) -> &str {
        self.core.counts.name.as_str()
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
    /// first. It is `None` unless the limiter was [told to list them](RateLimiterBuilder::list_most_refused).
    pub fn most_refused(&self) -> Option<Vec<(Key, u64)>> {
        self.core.most_refused.list()
    }

    /// Whether the backend, or a shard of it, is known to be down, so that the failure policy applies.
    pub fn is_backend_down(&self) -> bool {
        self.core.counts.is_down()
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
        Admission::new(&self.core, self.given.as_deref(), key, 1, Patience::NONE)
    }

    /// [`try_acquire`](Self::try_acquire) for `cost` tokens, all or none. It fails and is
    /// cancelled in the same way.
    #[inline]
    pub fn try_acquire_many(
        &self,
        key: impl Into<Key>,
        cost: u64,
    ) -> impl Future<Output = Result<(), Refusal>> {
        Admission::new(&self.core, self.given.as_deref(), key, cost, Patience::NONE)
    }

    /// Waits in the key's line for one token. Turns go first come, first served.
    ///
    /// # Errors
    ///
    /// A refusal, if the line is full or the request can never pass.
    ///
    /// # Cancelling
    ///
    /// It leaves the line, and its turn goes to the next. A charge for going at once that was already
    /// sent to a remote backend stands.
    pub fn acquire(&self, key: impl Into<Key>) -> impl Future<Output = Result<(), Refusal>> {
        Admission::new(&self.core, self.given.as_deref(), key, 1, Patience::ENDLESS)
    }

    /// [`acquire`](Self::acquire) for `cost` tokens, all or none. It fails and is cancelled in the
    /// same way.
    pub fn acquire_many(
        &self,
        key: impl Into<Key>,
        cost: u64,
    ) -> impl Future<Output = Result<(), Refusal>> {
        Admission::new(&self.core, self.given.as_deref(), key, cost, Patience::ENDLESS)
    }

    /// Waits in line for `estimate` tokens as [`acquire_many`](Self::acquire_many) does, for `longest_wait`
    /// at most, and gives the charge to settle. What comes back then moves the line up.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_weir::{Rate, RateLimiter};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower::BoxError> {
    /// let tokens = RateLimiter::new("tokens", Rate::per_day(10_000));
    /// let charge = tokens.charge("acme", 1_000, Duration::from_secs(30)).await?;
    /// charge.settle(100).await?;
    /// assert_eq!(tokens.peek("acme").await?.remaining(), 9_900);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// A refusal, if the turn would be later than that or the line is full. It is cancelled as
    /// [`acquire`](Self::acquire) is.
    pub async fn charge(
        &self,
        key: impl Into<Key>,
        estimate: u64,
        longest_wait: Duration,
    ) -> Result<Charge, Refusal> {
        let mut claims = [Claim::new(
            &self.demand(key.into(), estimate),
            Patience::up_to(longest_wait),
            Wants::Budget,
        )];
        let next = decide(&mut claims);
        let mut request = PendingRequest::new(claims.into(), next);
        request.finish().await.map(|()| Charge::of(&request.claims[0]))
    }

    /// Books a turn for `cost` tokens, up to `longest_wait` ahead and behind this process's waiters,
    /// without sleeping. Nothing can move such a turn, so no refund gets past it: to wait with an estimate,
    /// use [`charge`](Self::charge).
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
            let mut claim = Claim::new(
                &limiter.demand(key.into(), cost),
                Patience::up_to(longest_wait),
                Wants::Receipt,
            );
            claim.sleeps = false;
            claim.detached()
        };
        let claims = keys.into_iter().map(claim).collect();
        async move { PendingRequest::reserve(claims).await.map(Reservation::new) }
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
        self.manage(key.into(), Op::Reset).await
    }

    async fn manage(&self, key: Key, op: Op) -> Result<(), Error> {
        let subject = self.subject(key);
        if op == Op::Unblock {
            self.core.lines.void_turns(subject.fingerprint);
        }
        let result = self.core.counts.manage(&subject, op).await;
        if op == Op::Reset {
            self.core.lines.void_turns(subject.fingerprint);
        }
        // Also after a failure, since this node may enforce it alone.
        self.core.lines.look_again(Some(subject.fingerprint));
        result.map(drop)
    }

    fn subject(&self, key: Key) -> Subject {
        Subject {
            fingerprint: self.core.counts.name.fingerprint(&key),
            key,
            given: self.given_quota(),
        }
    }

    /// Without this handle's own quota, which a rule gives in its own way.
    #[inline]
    pub(crate) fn blank_demand(&self) -> Demand<'_> {
        Demand::new(&self.core, Key::SHARED, 1)
    }

    pub(crate) fn demand(&self, key: Key, cost: u64) -> Demand<'_> {
        let mut demand = Demand::new(&self.core, key, cost);
        demand.subject.given = self.given_quota();
        demand
    }

    pub(crate) fn given_quota(&self) -> Option<Quota> {
        self.given.as_deref().copied()
    }

    /// Reports that a request has no key, and gives the refusal unless this is a dry run.
    pub(crate) fn refuse_keyless(&self) -> Option<Refusal> {
        Some(self.core.refuse(&Key::SHARED, Reason::MissingKey, None))
            .filter(|_| !self.core.is_dry_run())
    }

    pub(crate) fn can_refund(&self) -> bool {
        !self.core.counts.backend.abilities().only_takes
    }

    pub(crate) fn is_dry_run(&self) -> bool {
        self.core.is_dry_run()
    }

    pub(crate) fn built_in_quota(&self) -> Quota {
        self.core.counts.quotas.built_in()
    }
}

impl fmt::Debug for RateLimiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RateLimiter")
            .field("name", &self.core.counts.name)
            .field("quota", self.core.counts.quotas.get(None, self.given.as_deref(), &mut None))
            .finish_non_exhaustive()
    }
}
