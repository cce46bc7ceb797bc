//! The crate's locks. They ignore poisoning: a panic in one request must not fail the next.
//!
//! Under `--cfg weir_loom` they are loom's, so that `tests/loom.rs` can explore their races.

use std::sync::PoisonError;
#[cfg(not(weir_loom))]
pub(crate) use std::sync::{Mutex, MutexGuard, atomic};

use crossbeam_utils::Backoff;
#[cfg(weir_loom)]
pub(crate) use loom::sync::{Mutex, MutexGuard, atomic};
#[cfg(not(weir_loom))]
pub(crate) use tokio::sync::Notify;

/// Each is twice as long as the last, and together they take a few microseconds.
const BACK_OFFS: usize = 8;

#[inline(always)]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// For a lock that is held for nanoseconds. A thread that finds it taken keeps off its cache line
/// for a moment, where `lock` would keep reading it and slow the holder down.
#[inline(always)]
pub(crate) fn lock_briefly<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    #[cold]
    fn after_backing_off<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
        let backoff = Backoff::new();
        let try_again = |_| {
            backoff.spin();
            mutex.try_lock().ok()
        };
        (0..BACK_OFFS).find_map(try_again).unwrap_or_else(|| lock(mutex))
    }

    mutex.try_lock().unwrap_or_else(|taken| {
        // A poisoned lock comes with its guard.
        drop(taken);
        after_backing_off(mutex)
    })
}

/// Loom cannot see inside tokio's `Notify`. Taking a lock around each call shows it where threads
/// may switch, and that the calls are ordered.
#[cfg(weir_loom)]
pub(crate) struct Notify(tokio::sync::Notify, Mutex<()>);

#[cfg(weir_loom)]
impl Notify {
    pub(crate) fn new() -> Self {
        Self(tokio::sync::Notify::new(), Mutex::new(()))
    }

    pub(crate) fn notified(&self) -> tokio::sync::futures::Notified<'_> {
        let _ordered = lock(&self.1);
        self.0.notified()
    }

    pub(crate) fn notify_waiters(&self) {
        let _ordered = lock(&self.1);
        self.0.notify_waiters();
    }
}
