//! Where a key stands, for whoever is on call.

use std::{num::NonZeroU64, time::Duration};

use futures_util::future::try_join_all;

use crate::{error::Error, key::Key, quota::Quota};

/// So many keys of a list are asked about at once.
const ASKED_AT_ONCE: usize = 128;

/// Where a key's quota or limit comes from. Each comes before those above it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Source {
    /// The limiter was built with it, or a file gives it.
    BuiltIn,
    /// It was set for the whole limiter while running.
    Limiter,
    /// The handle that was asked [gives it](crate::RateLimiter::under), as a plan does.
    Plan,
    /// It was set for this key, for good or for a while.
    Key,
}

/// Where a key stands with a [`RateLimiter`](crate::RateLimiter), from its
/// [`status`](crate::RateLimiter::status).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    pub(super) quota: Quota,
    pub(super) source: Source,
    pub(super) used: u64,
    pub(super) remaining: u64,
    pub(super) blocked_for: Option<Duration>,
    pub(super) temporary_for: Option<NonZeroU64>,
}

impl Status {
    /// The quota that applies to the key.
    pub fn quota(&self) -> Quota {
        self.quota
    }

    /// Where that comes from.
    pub fn source(&self) -> Source {
        self.source
    }

    /// How much of the quota's [capacity](Quota::capacity) is spent, which is all of it at most. A block
    /// does not change it.
    pub fn used(&self) -> u64 {
        self.used
    }

    /// How many more requests of cost 1 pass at this moment: none while the key is blocked or has waiters.
    pub fn remaining(&self) -> u64 {
        self.remaining
    }

    /// How much longer the key is blocked or locked out, if it is.
    pub fn blocked_for(&self) -> Option<Duration> {
        self.blocked_for
    }

    /// How much longer the quota holds, if it is a temporary one.
    pub fn temporary_for(&self) -> Option<Duration> {
        self.temporary_for.map(|nanos| Duration::from_nanos(nanos.get()))
    }
}

/// Where a key stands with a [`ConcurrencyLimiter`](crate::ConcurrencyLimiter), from its
/// [`status`](crate::ConcurrencyLimiter::status).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotStatus {
    pub(super) limit: usize,
    pub(super) source: Source,
    pub(super) in_use: usize,
    pub(super) temporary_for: Option<NonZeroU64>,
}

impl SlotStatus {
    /// The limit that applies to the key.
    pub fn limit(&self) -> usize {
        self.limit
    }

    /// Where that comes from. One that an adaptive limiter has found is built in.
    pub fn source(&self) -> Source {
        self.source
    }

    /// How many slots are held, over all nodes. Just after a limit was lowered, that may be more than it.
    pub fn in_use(&self) -> usize {
        self.in_use
    }

    /// How much longer the limit holds, if it is a temporary one.
    pub fn temporary_for(&self) -> Option<Duration> {
        self.temporary_for.map(|nanos| Duration::from_nanos(nanos.get()))
    }
}

/// The `keys` in a fixed order, each once and with its status. Those that have none are left out.
pub(super) async fn list<S, F: Future<Output = Result<Option<S>, Error>>>(
    mut keys: Vec<Key>,
    status_if_special: impl Fn(Key) -> F,
) -> Result<Vec<(Key, S)>, Error> {
    keys.sort_by_cached_key(Key::to_bytes);
    keys.dedup();
    let mut list = Vec::with_capacity(keys.len());
    for keys in keys.chunks(ASKED_AT_ONCE) {
        let asked = Vec::from_iter(keys.iter().cloned().map(&status_if_special));
        let statuses = keys.iter().zip(try_join_all(asked).await?);
        list.extend(statuses.filter_map(|(key, status)| Some((key.clone(), status?))));
    }
    Ok(list)
}
