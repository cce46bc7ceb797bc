use std::time::Duration;

use super::Reply;
use crate::{key::Key, name::Name};

/// Where a backend keeps quotas or limits that were set while running, so that every node sees
/// them. Without one, each limiter keeps its own in this process.
///
/// Limiters read the value for the whole limiter from here, a few times a second at most. The
/// value for one key is the backend's to apply, in place of the one that a request carries.
pub trait Store<T>: Send + Sync {
    /// Atomically applies the request's change, and gives the value from before.
    fn update(&self, request: &StoreRequest<'_, T>) -> Reply<Option<T>>;
}

/// One look at a stored value, or one change to it.
#[derive(Clone, Copy, Debug)]
pub struct StoreRequest<'a, T> {
    pub(crate) limiter: &'a Name,
    pub(crate) key: Option<&'a Key>,
    pub(crate) change: Change<T>,
    pub(crate) deadline: Duration,
}

impl<'a, T: Copy> StoreRequest<'a, T> {
    /// The limiter's name.
    pub fn limiter(&self) -> &'a str {
        self.limiter.as_str()
    }

    /// The key that the value is for, or `None` if it is for the whole limiter.
    pub fn key(&self) -> Option<&'a Key> {
        self.key
    }

    /// What to do.
    pub fn change(&self) -> Change<T> {
        self.change
    }

    /// How long the limiter waits for the reply.
    pub fn deadline(&self) -> Duration {
        self.deadline
    }
}

/// What to do with a stored value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change<T> {
    /// Leave it as it is.
    Read,
    /// Replace it.
    Set(T),
    /// Store this unless there is one.
    SetIfAbsent(T),
    /// Remove it.
    Clear,
}

impl<T> Change<T> {
    /// The value after this change. A store that uses this needs no `match` of its own.
    pub fn apply(self, before: Option<T>) -> Option<T> {
        match self {
            Self::Read => before,
            Self::Set(value) => Some(value),
            Self::SetIfAbsent(value) => before.or(Some(value)),
            Self::Clear => None,
        }
    }
}
