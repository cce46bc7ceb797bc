//! What one key has of its own: a lasting value, and in front of that a temporary one.

use std::num::NonZeroU64;

use tokio::{runtime::Handle, task::AbortHandle};

use crate::{
    backend::{Change, Own},
    clock::Clock,
    key::Key,
};

pub(super) struct OwnValue<T> {
    /// For listing. A snapshot of a store has none.
    pub(super) key: Option<Key>,
    pub(super) lasting: Option<T>,
    pub(super) temporary: Option<Temporary<T>>,
}

pub(super) struct Temporary<T> {
    value: T,
    /// On the steady scale of the backend's clock.
    ends_at: u64,
    alarm: Option<AbortHandle>,
}

impl<T> Default for OwnValue<T> {
    fn default() -> Self {
        Self { key: None, lasting: None, temporary: None }
    }
}

impl<T: Copy> OwnValue<T> {
    pub(super) fn in_force(&self, clock: &Clock) -> Option<Own<T>> {
        let temporary = self.temporary.as_ref().and_then(|Temporary { value, ends_at, .. }| {
            let left = NonZeroU64::new(ends_at.saturating_sub(clock.steady_nanos()))?;
            Some(Own { value: *value, temporary_for: Some(left) })
        });
        temporary.or(self.lasting.map(|value| Own { value, temporary_for: None }))
    }

    /// Applies `change` to the lasting value, and gives that from before.
    pub(super) fn apply(&mut self, change: Change<T>) -> Option<T> {
        if ends_temporary(&change) {
            self.temporary = None;
        }
        let after = change.apply(self.lasting);
        std::mem::replace(&mut self.lasting, after)
    }
}

pub(in crate::limiter) fn ends_temporary<T>(change: &Change<T>) -> bool {
    matches!(change, Change::Set(_) | Change::Clear)
}

impl<T> Temporary<T> {
    pub(super) fn new(value: T, lasts: u64, clock: &Clock) -> Self {
        Self { value, ends_at: clock.steady_nanos().saturating_add(lasts), alarm: None }
    }

    /// Has `on_end` called when it ends by itself, if there is a runtime for that. Only waiters need it.
    pub(super) fn set_alarm(&mut self, clock: &Clock, on_end: impl FnOnce() + Send + 'static) {
        let (clock, ends_at) = (clock.clone(), self.ends_at);
        let alarm = async move {
            while clock.steady_nanos() < ends_at {
                clock.sleep_until(ends_at).await;
            }
            on_end();
        };
        self.alarm = Handle::try_current().ok().map(|runtime| runtime.spawn(alarm).abort_handle());
    }
}

impl<T> Drop for Temporary<T> {
    fn drop(&mut self) {
        self.alarm.as_ref().inspect(|alarm| alarm.abort());
    }
}
