//! Changes to the quotas or limits that requests are given, for those that wait with one from before.

use std::sync::{Arc, OnceLock};

/// A value that was given, and the one that stands in its place now, if any.
pub(crate) type Regiven<T> = (T, Option<T>);

/// Each leads to the next, so those that no waiter holds are freed.
#[derive(Clone)]
pub(in crate::limiter) struct Revision<T>(Arc<OnceLock<Next<T>>>);

struct Next<T>(Vec<Regiven<T>>, Revision<T>);

impl<T: Copy + PartialEq> Revision<T> {
    pub(super) fn new() -> Self {
        Self(Arc::default())
    }

    /// Moves on to the next, which has these `changes`.
    #[cfg(feature = "config")]
    pub(super) fn revise(&mut self, changes: &[Regiven<T>]) {
        let next = Self::new();
        std::mem::replace(self, next.clone()).0.get_or_init(|| Next(changes.into(), next));
    }

    /// Whether there is none after it.
    pub(in crate::limiter) fn is_latest(&self) -> bool {
        self.0.get().is_none()
    }

    /// Moves on to the latest, and takes what was `given` under this one along.
    pub(in crate::limiter) fn catch_up(&mut self, given: &mut Option<T>) {
        while let Some(Next(changes, next)) = self.0.get() {
            *given = regiven(*given, changes);
            *self = next.clone();
        }
    }
}

pub(in crate::limiter) fn regiven<T: Copy + PartialEq>(
    given: Option<T>,
    changes: &[Regiven<T>],
) -> Option<T> {
    changes.iter().find(|(old, _)| Some(*old) == given).map_or(given, |(_, new)| *new)
}
