//! Where backends read the time, and what waits sleep on.

mod now;
mod system;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

pub(crate) use now::{Now, nanos, whole_seconds};
use system::{System, wall_nanos};
use tokio::sync::watch;

/// The time source of a backend: the system's, or a [`ManualClock`] converted with `into`.
#[derive(Clone, Debug)]
pub struct Clock(Source);

#[derive(Clone, Debug)]
enum Source {
    System(&'static System),
    Tokio { started: tokio::time::Instant, unix_nanos: u64 },
    Manual(ManualClock),
}

impl Clock {
    /// Real time. If tokio's time is paused when this is called, as in a test with
    /// `start_paused = true`, the clock follows tokio's time.
    pub fn system() -> Self {
        let (before, started, after) =
            (Instant::now(), tokio::time::Instant::now(), Instant::now());
        if (before..=after).contains(&started.into_std()) {
            Self(Source::System(System::get()))
        } else {
            Self(Source::Tokio { started, unix_nanos: wall_nanos() })
        }
    }

    /// The time since the Unix epoch.
    pub fn now(&self) -> Duration {
        Duration::from_nanos(match self.0 {
            Source::System(_) => wall_nanos(),
            _ => self.read().wall,
        })
    }

    pub(crate) fn is_manual(&self) -> bool {
        matches!(self.0, Source::Manual(_))
    }

    /// [`Now::steady`].
    pub(crate) fn steady_nanos(&self) -> u64 {
        self.read().steady
    }

    pub(crate) fn read(&self) -> Now {
        match &self.0 {
            Source::System(system) => system.now(),
            Source::Tokio { started, unix_nanos } => {
                Now::at(unix_nanos.saturating_add(nanos(started.elapsed())))
            }
            Source::Manual(clock) => Now::at(*clock.0.borrow()),
        }
    }

    /// For several backends in one decision, which share one reading of the system's clock.
    #[inline]
    pub(crate) fn read_once(&self, system_time: &mut Option<Now>) -> Now {
        match self.0 {
            Source::System(system) => *system_time.get_or_insert_with(|| system.now()),
            _ => self.read(),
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
