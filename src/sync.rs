//! The crate's locks. They ignore poisoning: a panic in one request must not fail the next.
//!
//! Under `--cfg weir_loom` they are loom's, so that `tests/loom.rs` can explore their races.

use std::sync::PoisonError;
#[cfg(not(weir_loom))]
pub(crate) use std::sync::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard, atomic};

#[cfg(weir_loom)]
pub(crate) use loom::sync::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard, atomic};
#[cfg(not(weir_loom))]
pub(crate) use tokio::sync::Notify;

#[inline(always)]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn read<T>(lock: &RwLock<T>) -> RwLockReadGuard<'_, T> {
    lock.read().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn write<T>(lock: &RwLock<T>) -> RwLockWriteGuard<'_, T> {
    lock.write().unwrap_or_else(PoisonError::into_inner)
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
