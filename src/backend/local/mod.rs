//! Counts and slots in this process.
//!
//! A row is 32 bytes: a keyed hash, four bits that count refusals, and a state. A plain bucket's or
//! window's state fits in it, with its rate packed into one word (`quota/shape.rs`); any other takes a
//! box. Shards are small, so growing or sweeping one takes microseconds and needs no background task.

mod blocks;
mod eviction;
mod rows;
mod semaphore;
mod table;

use std::{fmt, sync::Arc};

pub(super) use semaphore::LocalSlot;
pub(crate) use semaphore::{
    AdaptiveSettings, Applicant, Limit, LocalEntry, LocalWaiter, Rank, SeatedSlot, Semaphores,
};
pub(crate) use table::{Growth, Table};

use super::{
    Abilities, ConcurrencyBackend, Entry, NameRegistry, Outcome, RateBackend, RateRequest, Reply,
    SlotRequest,
};
use crate::clock::Clock;

const DEFAULT_MAX_KEYS: usize = 1_000_000;

/// Keeps counts and slots in this process. It is the default, so you need it only to set a clock
/// or the size, or to put several limiters in one table. Clones share everything.
///
/// The table grows on demand up to [`max_keys`](LocalBackendBuilder::max_keys), and has no
/// background task. When it is full, idle keys go first. Then the logs of sliding windows get
/// coarser, which frees their grants late. Only then are live keys evicted, last of all those that
/// keep being refused or are locked out. An evicted key starts afresh. A blocked key is never
/// evicted, and at most half of the keys can be blocked.
///
/// It holds a keyed 60-bit hash in place of each key that is not blocked. With a million keys held, a new key has one
/// chance in 10¹² of sharing another's budget, and a client cannot improve those odds.
#[derive(Clone)]
pub struct LocalBackend {
    pub(crate) table: Arc<Table>,
    semaphores: Semaphores,
    names: NameRegistry,
}

impl LocalBackend {
    /// A backend for up to a million keys, on the system's clock.
    pub fn new() -> Self {
        Self::builder().build()
    }

    /// Starts a backend with another size or clock.
    pub fn builder() -> LocalBackendBuilder {
        LocalBackendBuilder { max_keys: DEFAULT_MAX_KEYS, clock: Clock::system() }
    }

    /// How many keys have a rate count here, including idle ones that have not been dropped yet.
    pub fn keys_held(&self) -> usize {
        self.table.keys()
    }

    /// How many keys were forgotten for lack of room while their count still mattered.
    pub fn evictions(&self) -> u64 {
        self.table.evictions()
    }
}

impl Default for LocalBackend {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for LocalBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalBackend").field("keys_held", &self.keys_held()).finish_non_exhaustive()
    }
}

impl RateBackend for LocalBackend {
    fn decide(&self, request: &RateRequest<'_>) -> Reply<Outcome> {
        if request.step.op.moves_block() {
            return Reply::ready(self.table.move_block(
                request.fingerprint,
                Some(request.key),
                request.step,
                &request.quota,
            ));
        }
        let (mut outcome, now) = (Outcome::PASSED, self.table.clock().read());
        self.table.run(request.fingerprint, request.step, &request.quota, now, &mut outcome);
        Reply::ready(Ok(outcome))
    }

    fn clock(&self) -> Clock {
        self.table.clock().clone()
    }

    fn is_local(&self) -> bool {
        true
    }

    fn abilities(&self) -> Abilities<'_> {
        Abilities { table: Some(&self.table), names: Some(&self.names), ..Abilities::default() }
    }
}

impl ConcurrencyBackend for LocalBackend {
    fn enter(&self, request: &SlotRequest<'_>) -> Reply<Entry> {
        let SlotRequest { fingerprint, limit, max_waiters, .. } = *request;
        Reply::ready(Ok(self
            .semaphores
            .enter(fingerprint.into(), Limit::Set(limit), max_waiters)
            .into()))
    }

    fn in_use(&self, request: &SlotRequest<'_>) -> Reply<usize> {
        Reply::ready(Ok(self.semaphores.held(request.fingerprint)))
    }

    fn clock(&self) -> Clock {
        self.table.clock().clone()
    }

    fn abilities(&self) -> Abilities<'_> {
        Abilities { semaphores: Some(&self.semaphores), ..Abilities::default() }
    }
}

/// Sets up a [`LocalBackend`].
#[derive(Clone, Debug)]
#[must_use]
pub struct LocalBackendBuilder {
    max_keys: usize,
    clock: Clock,
}

impl LocalBackendBuilder {
    /// The most keys to hold rate counts for: a million unless told, and one at least. Two grants
    /// in a sliding window's log count as one key.
    pub fn max_keys(mut self, max_keys: usize) -> Self {
        self.max_keys = max_keys.max(1);
        self
    }

    /// The clock to count and sleep on.
    pub fn clock(mut self, clock: impl Into<Clock>) -> Self {
        self.clock = clock.into();
        self
    }

    /// Makes the backend.
    pub fn build(self) -> LocalBackend {
        LocalBackend {
            table: Arc::new(Table::new(self.max_keys, self.clock)),
            semaphores: Semaphores::new(),
            names: NameRegistry::default(),
        }
    }
}
