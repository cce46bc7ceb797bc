use super::Reply;
use crate::key::Key;

/// Where a backend keeps quotas or limits that were set while running, so that every node sees
/// them. Without one, each limiter keeps its own in this process.
///
/// Limiters read the value for the whole limiter from here, a few times a second at most. The
/// value for one key is the backend's to apply, in place of the one that a request carries.
pub trait Store<T>: Send + Sync {
    /// Atomically applies `change` to the value for `key`, or for the whole limiter if there is
    /// no key, and gives the value from before.
    fn update(&self, limiter: &str, key: Option<&Key>, change: Change<T>) -> Reply<Option<T>>;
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
