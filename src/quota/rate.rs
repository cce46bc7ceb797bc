use std::time::Duration;

use super::{
    Algorithm, Quota, check_count, check_period, invalid,
    units::{DAY, HOUR, MINUTE, SECOND},
};
use crate::{
    clock::nanos,
    error::{Error, or_panic},
};

/// A count per period. One more call picks the algorithm and gives a [`Quota`]; on its own it
/// stands for a token bucket that holds the count. A count of zero refuses everything.
///
/// # Panics
///
/// Every method but [`try_new`](Self::try_new) panics on a value that cannot be represented: a
/// count above [`Quota::MAX_COUNT`], a period of zero or above [`Quota::MAX_PERIOD`], or a burst
/// of zero. For values from configuration, parse a [`Quota`], which returns an error.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Rate {
    pub(crate) count: u64,
    /// Nanoseconds.
    pub(crate) period: u64,
}

impl Rate {
    /// `count` in each `period`.
    #[track_caller]
    pub fn new(count: u64, period: Duration) -> Self {
        or_panic(Self::try_new(count, period))
    }

    /// `count` in each `period`.
    ///
    /// # Errors
    ///
    /// If the count is above [`Quota::MAX_COUNT`], or the period is zero or above
    /// [`Quota::MAX_PERIOD`].
    pub fn try_new(count: u64, period: Duration) -> Result<Self, Error> {
        Self::checked(count, nanos(period)).map_err(invalid)
    }

    pub(crate) fn checked(count: u64, period: u64) -> Result<Self, String> {
        check_count("count", count)?;
        check_period("period", period)?;
        Ok(Self { count, period })
    }

    /// `count` a second.
    #[track_caller]
    pub fn per_second(count: u64) -> Self {
        Self::new(count, Duration::from_nanos(SECOND))
    }

    /// `count` a minute.
    #[track_caller]
    pub fn per_minute(count: u64) -> Self {
        Self::new(count, Duration::from_nanos(MINUTE))
    }

    /// `count` an hour.
    #[track_caller]
    pub fn per_hour(count: u64) -> Self {
        Self::new(count, Duration::from_nanos(HOUR))
    }

    /// `count` in 24 hours.
    #[track_caller]
    pub fn per_day(count: u64) -> Self {
        Self::new(count, Duration::from_nanos(DAY))
    }

    /// How many in each period.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// The period.
    pub fn period(&self) -> Duration {
        Duration::from_nanos(self.period)
    }

    /// A token bucket that holds `burst` tokens and refills at this rate.
    #[track_caller]
    pub fn burst(self, burst: u64) -> Quota {
        self.with(Algorithm::Bucket { burst, queue: None })
    }

    /// A leaky bucket: requests go evenly spaced, `queue` of them wait, and the rest are refused
    /// however long they would wait. This is nginx's `burst=queue`.
    #[track_caller]
    pub fn queue(self, queue: u64) -> Quota {
        self.burst_then_queue(1, queue)
    }

    /// `burst` requests pass at once, `queue` more wait, and the rest are refused.
    #[track_caller]
    pub fn burst_then_queue(self, burst: u64, queue: u64) -> Quota {
        self.with(Algorithm::Bucket { burst, queue: Some(queue) })
    }

    /// Saves up one second of tokens. A request of any cost passes while nothing is owed, and the
    /// next one waits until it is paid for. This is Guava's bursty limiter.
    #[track_caller]
    pub fn pay_later(self) -> Quota {
        self.with(Algorithm::PayLater)
    }

    /// Spaces requests three times as far apart after a rest, and reaches the full rate over
    /// `period`. This is Guava's warming-up limiter.
    #[track_caller]
    pub fn warm_up(self, period: Duration) -> Quota {
        self.with(Algorithm::WarmUp { period: nanos(period) })
    }

    /// A counter whose window opens at the key's first request. Up to twice the count can pass
    /// around the end of a window.
    pub fn fixed_window(self) -> Quota {
        self.with(Algorithm::Fixed)
    }

    /// A counter that resets on the UTC second, minute, hour or day: at whole periods since the
    /// Unix epoch.
    pub fn calendar_window(self) -> Quota {
        self.calendar_window_at(Duration::ZERO)
    }

    /// A [calendar window](Self::calendar_window) that resets `offset` after the UTC boundary.
    /// Midnight in UTC+8 is an offset of 16 hours. The offset must be shorter than the period.
    #[track_caller]
    pub fn calendar_window_at(self, offset: Duration) -> Quota {
        self.with(Algorithm::Calendar { offset: nanos(offset) })
    }

    /// Never more than the count in any stretch of one period, exactly. It logs each grant, so a
    /// key's memory grows with the count. This is Redisson's limiter.
    pub fn sliding_window(self) -> Quota {
        self.with(Algorithm::Sliding)
    }

    #[track_caller]
    fn with(self, algorithm: Algorithm) -> Quota {
        or_panic(Quota::new(self, algorithm).map_err(invalid))
    }
}
