use std::panic::{RefUnwindSafe, UnwindSafe};
pub(crate) use std::sync::atomic;

pub(crate) use parking_lot::MutexGuard;
pub(crate) use tokio::sync::Notify;

/// Not the standard one, whose checks for poison are a tenth of a decision, and whose waiters slow
/// the holder down by spinning on its cache line.
#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(parking_lot::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(parking_lot::Mutex::new(value))
    }
}

// As the standard one is, so that the public types are.
impl<T> UnwindSafe for Mutex<T> {}
impl<T> RefUnwindSafe for Mutex<T> {}

#[inline]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.0.lock()
}

#[inline]
pub(crate) fn try_lock<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    mutex.0.try_lock()
}
