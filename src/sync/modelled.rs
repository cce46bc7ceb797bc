use std::sync::PoisonError;

pub(crate) use loom::sync::{Mutex, MutexGuard, atomic};

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn try_lock<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    mutex.try_lock().ok()
}

/// Loom cannot see inside tokio's `Notify`. Taking a lock around each call shows it where threads
/// may switch, and that the calls are ordered.
pub(crate) struct Notify(tokio::sync::Notify, Mutex<()>);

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
