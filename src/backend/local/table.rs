//! The sharded table of rate states.

use hashbrown::HashTable;

use super::eviction::{Evictor, Now};
use crate::{
    algorithm::{Outcome, Owed, State, Step, Verdict},
    clock::Clock,
    key::Fingerprint,
    quota::{Quota, SECOND},
    sync::{
        Mutex,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
        lock,
    },
};

/// A hash table of 4,096 buckets holds 3,584. This many on average fills it well with room for
/// chance, and a shard this small is rebuilt in microseconds, so growth never stalls a request.
const KEYS_PER_SHARD: usize = 3_100;
const MAX_SHARDS: usize = 1 << 16;

/// While there is room, a key stays this long after it went idle: it may well be back.
const GRACE: u64 = 10 * SECOND;

pub(crate) struct Table {
    pub(super) shards: Box<[Shard]>,
    pub(super) clock: Clock,
    pub(super) max_weight: usize,
    pub(super) usage: Usage,
    evictor: Mutex<Evictor>,
}

/// Aligned, as is the next, so that writes to one do not slow down readers of its neighbours.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Shard(pub(super) Mutex<HashTable<Row>>);

#[derive(Default)]
#[repr(align(64))]
pub(super) struct Usage {
    keys: AtomicUsize,
    /// Logs, in rows' worth of memory.
    logs: AtomicUsize,
    pub(super) evictions: AtomicU64,
}

impl Usage {
    pub(super) fn weight(&self) -> usize {
        self.keys.load(Relaxed) + self.logs.load(Relaxed)
    }

    pub(super) fn forget(&self, keys: usize, weight: usize) {
        self.keys.fetch_sub(keys, Relaxed);
        self.logs.fetch_sub(weight - keys, Relaxed);
    }
}

pub(super) struct Row {
    /// The fingerprint, with the row's heat in its spare bits.
    tag: u64,
    pub(super) state: State,
}

impl Row {
    #[inline]
    pub(super) fn id(&self) -> u64 {
        self.tag & !Fingerprint::SPARE_BITS
    }

    /// How often the key was refused lately.
    pub(super) fn heat(&self) -> u64 {
        (self.tag & Fingerprint::SPARE_BITS) >> Fingerprint::SPARE_SHIFT
    }

    pub(super) fn set_heat(&mut self, heat: u64) {
        self.tag = self.id() | (heat << Fingerprint::SPARE_SHIFT).min(Fingerprint::SPARE_BITS);
    }

    #[inline]
    pub(super) fn weight(&self) -> usize {
        1 + self.state.log_bytes() / size_of::<Row>()
    }
}

/// Whether a step changed how much the table holds, and how many live keys that pushed out.
#[derive(Clone, Copy)]
pub(crate) enum Growth {
    None,
    Some { evicted: u64 },
}

impl Table {
    pub(super) fn new(max_keys: usize, clock: Clock) -> Self {
        let shards = max_keys.div_ceil(KEYS_PER_SHARD).min(MAX_SHARDS);
        Self {
            shards: (0..shards).map(|_| Shard::default()).collect(),
            clock,
            max_weight: max_keys,
            usage: Usage::default(),
            evictor: Mutex::default(),
        }
    }

    pub(crate) fn keys(&self) -> usize {
        self.usage.keys.load(Relaxed)
    }

    pub(super) fn evictions(&self) -> u64 {
        self.usage.evictions.load(Relaxed)
    }

    /// [`State::take_from_bucket`], for a key that the table holds.
    #[inline(always)]
    pub(crate) fn take_from_bucket(
        &self,
        key: Fingerprint,
        quota: &Quota,
        cost: u64,
    ) -> Option<Owed> {
        if !quota.is_bucket() {
            return None;
        }
        let now = self.clock.steady_nanos();
        let mut rows = lock(&self.shards[key.shard(self.shards.len())].0);
        let row = rows.find_mut(key.bits(), |row| row.id() == key.bits())?;
        row.state.take_from_bucket(quota, cost, now)
    }

    pub(crate) fn run(&self, key: Fingerprint, step: &Step<'_>) -> (Outcome, Growth) {
        // Read before the lock is taken. A step copes with a time that is slightly stale.
        let now = match step.quota.follows_calendar() {
            true => self.clock.wall_nanos(),
            false => self.clock.steady_nanos(),
        };
        let mut rows = lock(&self.shards[key.shard(self.shards.len())].0);
        let mut unknown = Row { tag: key.bits(), state: State::new() };
        let found = rows.find_mut(key.bits(), |row| row.id() == key.bits());
        let row = found.unwrap_or(&mut unknown);
        let weight_before = row.weight();
        let outcome = step.run(&mut row.state, now);
        if matches!(outcome.verdict, Verdict::NotYet(_)) {
            row.set_heat(row.heat() + 1);
        }
        let weight = row.weight();
        if weight == weight_before && unknown.state.is_new() {
            return (outcome, Growth::None);
        }
        self.usage.logs.fetch_add(weight.wrapping_sub(weight_before), Relaxed);
        if !unknown.state.is_new() {
            self.insert(&mut rows, unknown);
        }
        drop(rows);
        (outcome, Growth::Some { evicted: self.make_room(key) })
    }

    #[inline(never)]
    fn insert(&self, rows: &mut HashTable<Row>, row: Row) {
        if rows.len() == rows.capacity() {
            self.rebuild(rows);
        }
        rows.insert_unique(row.id(), row, Row::id);
        self.usage.keys.fetch_add(1, Relaxed);
    }

    /// Sizes a full shard for the keys that are still in use. Left to itself, the hash table would
    /// double whenever evictions have left enough gaps in it.
    #[cold]
    fn rebuild(&self, rows: &mut HashTable<Row>) {
        let now = Now::read(&self.clock);
        let (mut keys, mut weight) = (0, 0);
        for row in rows.extract_if(|row| now.idle_for(&row.state) > GRACE) {
            (keys, weight) = (keys + 1, weight + row.weight());
        }
        self.usage.forget(keys, weight);
        let mut rebuilt = HashTable::with_capacity(rows.len() + rows.len() / 32 + 2);
        for row in rows.drain() {
            rebuilt.insert_unique(row.id(), row, Row::id);
        }
        *rows = rebuilt;
    }

    /// Call it with no shard locked. Gives the number of live keys evicted.
    #[inline(never)]
    fn make_room(&self, keep: Fingerprint) -> u64 {
        if self.usage.weight() <= self.max_weight {
            return 0;
        }
        lock(&self.evictor).make_room(self, keep)
    }
}
