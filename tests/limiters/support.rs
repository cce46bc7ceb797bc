use std::{pin::Pin, time::Duration};

use futures_util::FutureExt;
use tower_weir::{Key, LocalBackend, ManualClock, Quota, RateLimiter, Refusal};

/// One quota of each algorithm, all at ten a second.
pub const EVERY_ALGORITHM: [&str; 9] = [
    "10/s",
    "10/s burst=5",
    "10/s queue=5",
    "10/s burst=3 queue=2",
    "10/s pay-later",
    "10/s warm-up=2s",
    "10/s fixed",
    "10/s calendar",
    "10/s sliding",
];

/// The algorithms under which a new key has exactly the rate's count to spend.
pub const COUNTING: [&str; 4] = ["", "fixed", "calendar", "sliding"];

pub const NANOSECOND: Duration = Duration::from_nanos(1);

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

#[track_caller]
pub fn quota(text: &str) -> Quota {
    text.parse().unwrap()
}

/// The result of a call that must not wait.
#[track_caller]
pub fn at_once<T>(call: impl Future<Output = T>) -> T {
    call.now_or_never().expect("the call waits")
}

/// Polls `call` once, which gives it its place in the queue.
#[track_caller]
pub fn waiting<F: Future>(call: F) -> Pin<Box<F>> {
    let mut call = Box::pin(call);
    assert!(is_pending(&mut call), "the call does not wait");
    call
}

pub fn is_pending(call: &mut (impl Future + Unpin)) -> bool {
    call.now_or_never().is_none()
}

/// A limiter on a hand-set clock. Methods with no key use "alice".
pub struct Bench {
    pub limiter: RateLimiter,
    pub backend: LocalBackend,
    pub clock: ManualClock,
}

impl Bench {
    pub fn new(text: &str) -> Self {
        Self::holding(10_000, text)
    }

    pub fn holding(max_keys: usize, text: &str) -> Self {
        let clock = ManualClock::new();
        let backend = LocalBackend::builder().max_keys(max_keys).clock(clock.clone()).build();
        let limiter = RateLimiter::builder("api", quota(text)).backend(backend.clone()).build();
        Self { limiter, backend, clock }
    }

    pub fn take(&self, cost: u64) -> Result<(), Refusal> {
        at_once(self.limiter.try_acquire_many("alice", cost))
    }

    pub fn admits(&self, key: impl Into<Key>) -> bool {
        at_once(self.limiter.try_acquire(key)).is_ok()
    }

    /// How many of `requests` at this instant pass.
    pub fn passes(&self, requests: u64) -> u64 {
        (0..requests).map(|_| u64::from(self.admits("alice"))).sum()
    }

    pub fn remaining(&self) -> u64 {
        at_once(self.limiter.peek("alice")).unwrap().remaining()
    }

    pub fn reserve(&self, cost: u64) -> Result<tower_weir::Reservation, Refusal> {
        at_once(self.limiter.reserve("alice", cost, Duration::MAX))
    }

    /// The delays of `requests` turns booked at this instant, in milliseconds.
    pub fn delays(&self, requests: usize) -> Vec<Option<u128>> {
        (0..requests).map(|_| self.reserve(1).ok().map(|turn| turn.delay().as_millis())).collect()
    }
}
