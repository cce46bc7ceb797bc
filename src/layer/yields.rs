//! Handlers that compute for long without yielding make requests queue inside tokio, where an
//! adaptive limit would not see them. A yield after taking a slot lets the others take theirs.
//! It costs as much as a quick handler does, so only slow ones pay for it.

use std::{
    pin::pin,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    task::{Context, Poll},
};

use crate::clock::Clock;

/// Each stretch of this length in one poll earns a yield. So they cost a few percent at most.
const NANOS_FOR_A_YIELD: u64 = 50_000;

/// So many carry the quick requests between slow ones. A new layer starts with them.
const MOST_SAVED: u64 = 256;

pub(super) struct Yields {
    saved: AtomicU64,
    clock: Clock,
}

/// Times one poll of a service's future.
pub(super) struct Stopwatch<'a> {
    yields: &'a Yields,
    started: u64,
}

impl Default for Yields {
    fn default() -> Self {
        Self { saved: AtomicU64::new(MOST_SAVED), clock: Clock::system() }
    }
}

impl Yields {
    /// Whether a new request is to yield.
    pub(super) fn take(&self) -> bool {
        self.saved.fetch_update(Relaxed, Relaxed, |saved| saved.checked_sub(1)).is_ok()
    }

    pub(super) fn stopwatch(&self) -> Stopwatch<'_> {
        Stopwatch { yields: self, started: self.clock.steady_nanos() }
    }
}

impl Drop for Stopwatch<'_> {
    fn drop(&mut self) {
        let Yields { saved, clock } = self.yields;
        let earned = clock.steady_nanos().saturating_sub(self.started) / NANOS_FOR_A_YIELD;
        if earned > 0 {
            saved.store(MOST_SAVED.min(saved.load(Relaxed) + earned), Relaxed);
        }
    }
}

/// Has the task polled again once the runtime has looked for new requests.
pub(super) fn yield_once<T>(cx: &mut Context<'_>) -> Poll<T> {
    // Its first poll arranges the wake-up, and its second would only end.
    let _ = pin!(tokio::task::yield_now()).poll(cx);
    Poll::Pending
}
