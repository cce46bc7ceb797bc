//! Where backends read the time, and what waits sleep on.

use std::{
    sync::{Arc, LazyLock},
    time::{Duration, Instant, SystemTime},
};

use tokio::sync::watch;

/// The time source of a backend: the system's, or a [`ManualClock`] converted with `into`.
#[derive(Clone, Debug)]
pub struct Clock(Source);

#[derive(Clone, Debug)]
enum Source {
    Counter(Counter),
    Tokio { started: tokio::time::Instant, unix_nanos: u64 },
    Manual(ManualClock),
}

/// The processor's counter, which is cheaper to read than the operating system's clock.
#[derive(Clone, Debug)]
struct Counter {
    clock: quanta::Clock,
    started: u64,
    unix_nanos: u64,
}

static COUNTER: LazyLock<Counter> = LazyLock::new(|| {
    let clock = quanta::Clock::new();
    Counter { started: clock.raw(), clock, unix_nanos: system_nanos() }
});

impl Clock {
    /// Real time. If tokio's time is paused when this is called, as in a test with
    /// `start_paused = true`, the clock follows tokio's time.
    pub fn system() -> Self {
        let (before, started, after) =
            (Instant::now(), tokio::time::Instant::now(), Instant::now());
        if (before..=after).contains(&started.into_std()) {
            Self(Source::Counter(COUNTER.clone()))
        } else {
            Self(Source::Tokio { started, unix_nanos: system_nanos() })
        }
    }

    /// The time since the Unix epoch.
    pub fn now(&self) -> Duration {
        Duration::from_nanos(self.wall_nanos())
    }

    /// Unix nanoseconds that never jump, but may drift from the calendar.
    #[inline]
    pub(crate) fn steady_nanos(&self) -> u64 {
        match &self.0 {
            Source::Counter(Counter { clock, started, unix_nanos }) => {
                unix_nanos + clock.delta_as_nanos(*started, clock.raw())
            }
            _ => self.wall_nanos(),
        }
    }

    /// Unix nanoseconds that agree with the calendar, but may jump.
    pub(crate) fn wall_nanos(&self) -> u64 {
        match &self.0 {
            Source::Counter(_) => system_nanos(),
            Source::Tokio { started, unix_nanos } => {
                unix_nanos.saturating_add(nanos(started.elapsed()))
            }
            Source::Manual(clock) => *clock.0.borrow(),
        }
    }

    /// `end` is on the scale of [`steady_nanos`](Self::steady_nanos).
    pub(crate) async fn sleep_until(&self, end: u64) {
        match &self.0 {
            Source::Manual(clock) => drop(clock.0.subscribe().wait_for(|now| *now >= end).await),
            _ => {
                tokio::time::sleep(Duration::from_nanos(end.saturating_sub(self.steady_nanos())))
                    .await
            }
        }
    }
}

impl Default for Clock {
    fn default() -> Self {
        Self::system()
    }
}

/// A clock that moves only when told to, for testing limits without sleeping. Clones share one
/// time. It starts at midnight UTC on 1 January 2025.
///
/// ```
/// use std::time::Duration;
/// use tower_weir::{LocalBackend, ManualClock, Rate, RateLimiter};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let clock = ManualClock::new();
/// let limiter = RateLimiter::builder("login", Rate::per_hour(1))
///     .backend(LocalBackend::builder().clock(clock.clone()).build())
///     .build();
///
/// assert!(limiter.try_acquire("alice").await.is_ok());
/// assert!(limiter.try_acquire("alice").await.is_err());
/// clock.advance(Duration::from_secs(3600));
/// assert!(limiter.try_acquire("alice").await.is_ok());
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct ManualClock(Arc<watch::Sender<u64>>);

impl ManualClock {
    /// A new clock, standing still.
    pub fn new() -> Self {
        Self(Arc::new(watch::Sender::new(1_735_689_600 * 1_000_000_000)))
    }

    /// The time since the Unix epoch.
    pub fn now(&self) -> Duration {
        Duration::from_nanos(*self.0.borrow())
    }

    /// Moves the time forward, and wakes the waits that have ended.
    pub fn advance(&self, step: Duration) {
        self.0.send_modify(|now| *now = now.saturating_add(nanos(step)));
    }

    /// Sets the time since the Unix epoch. It may go back.
    pub fn set(&self, now: Duration) {
        self.0.send_replace(nanos(now));
    }
}

impl Default for ManualClock {
    fn default() -> Self {
        Self::new()
    }
}

impl From<ManualClock> for Clock {
    fn from(clock: ManualClock) -> Self {
        Self(Source::Manual(clock))
    }
}

/// Saturates at some 584 years.
#[inline]
pub(crate) fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}

fn system_nanos() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, nanos)
}
