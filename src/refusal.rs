use std::{fmt, time::Duration};

use crate::name::{Label, Name};

/// Nobody knows when a slot will be freed or a backend will be back, so this is only a hint.
pub(crate) const RETRY_HINT: Duration = Duration::from_secs(1);

/// A no: which limiter said it, why, and for how long. It never holds the key.
///
/// A layer puts it in the extensions of its response, for middleware further out to read.
///
/// With the `axum` feature it is a response, the one that its limiter's kind of layer sends unless
/// told. So a handler that calls a limiter can use `?`:
///
/// ```
/// use axum::extract::State;
/// use tower_weir::{RateLimiter, Refusal};
///
/// async fn remind(State(reminders): State<RateLimiter>, to: String) -> Result<String, Refusal> {
///     reminders.try_acquire(to.to_lowercase()).await?;
///     Ok(format!("reminded {to}"))
/// }
/// # let _: axum::Router<RateLimiter> = axum::Router::new().route("/", axum::routing::post(remind));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusal {
    limiter: Label,
    reason: Reason,
    retry_after: Option<Duration>,
    pub(crate) kind: LimitKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LimitKind {
    Rate,
    Concurrency,
}

/// Why a request was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// The quota is used up for longer than the request may wait.
    OverQuota,
    /// The cost is more than the quota can ever admit at once.
    CostTooHigh,
    /// The quota or limit is zero.
    Closed,
    /// Every slot stayed taken for as long as the request could wait.
    Busy,
    /// As many requests as may wait for this key are waiting already.
    TooManyWaiters,
    /// The request has no key, under [`MissingKey::Refuse`](crate::MissingKey::Refuse).
    MissingKey,
    /// The backend is down, under [`OnFailure::Refuse`](crate::OnFailure::Refuse).
    Unavailable,
    /// The key is [blocked](crate::RateLimiter::block) or [locked out](crate::RateLimiterBuilder::lockout).
    Blocked,
}

impl Refusal {
    pub(crate) fn of_concurrency(limiter: &Name, reason: Reason) -> Self {
        let passing = matches!(reason, Reason::Busy | Reason::TooManyWaiters | Reason::Unavailable);
        let retry_after = passing.then_some(RETRY_HINT);
        Self { limiter: limiter.label(), reason, retry_after, kind: LimitKind::Concurrency }
    }

    #[inline]
    pub(crate) fn of_rate(limiter: &Name, reason: Reason, retry_after: Option<Duration>) -> Self {
        Self { limiter: limiter.label(), reason, retry_after, kind: LimitKind::Rate }
    }

    /// The name of the limiter that refused.
    pub fn limiter(&self) -> &str {
        self.limiter.as_str()
    }

    /// Why it refused.
    pub fn reason(&self) -> Reason {
        self.reason
    }

    /// How long until the same request would pass, if nobody else asks. It is `None` where waiting
    /// cannot help, and a hint of one second for a concurrency limit or a backend that is down.
    pub fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }
}

impl Reason {
    /// Safe inside a JSON string and a header as it stands.
    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::OverQuota => "the quota is used up",
            Self::CostTooHigh => "the request costs more than the quota holds",
            Self::Closed => "the limit is zero",
            Self::Busy => "every slot is taken",
            Self::TooManyWaiters => "too many requests are waiting",
            Self::MissingKey => "the request lacks the key that the limit counts by",
            Self::Unavailable => "the limit cannot be checked at the moment",
            Self::Blocked => "the client is blocked for now",
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "refused by limiter {:?}: {}", self.limiter, self.reason.describe())?;
        match self.retry_after {
            Some(wait) => write!(f, "; retry in {wait:?}"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Refusal {}
