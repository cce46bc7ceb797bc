use super::locks::atomic::{AtomicBool, Ordering::Relaxed};

/// For a log line that every request would give, since a flood must not flood the log.
#[derive(Debug, Default)]
pub(crate) struct Once(AtomicBool);

impl Once {
    pub(crate) fn is_first(&self) -> bool {
        !self.is_over() && !self.0.swap(true, Relaxed)
    }

    #[inline]
    pub(crate) fn is_over(&self) -> bool {
        self.0.load(Relaxed)
    }
}
