//! The table's rows in their shards, and how much room they take.

use hashbrown::HashTable;

use crate::{
    algorithm::{State, Verdict},
    clock::Now,
    key::Fingerprint,
    quota::SECOND,
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

/// A hash table of 4,096 buckets holds 3,584. This many on average fills it well with room for
/// chance, and a shard this small is rebuilt in microseconds, so growth never stalls a request.
const KEYS_PER_SHARD: usize = 3_100;
const MAX_SHARDS: usize = 1 << 16;

/// While there is room, a key stays this long after it went idle: it may well be back.
const GRACE: i64 = 10 * SECOND as i64;

pub(super) struct Rows {
    pub(super) shards: Box<[Shard]>,
    pub(super) max_keys: usize,
    usage: Usage,
}

/// Aligned, as is the next, so that writes to one do not slow down readers of its neighbours.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Shard {
    pub(super) rows: Mutex<HashTable<Row>>,
    /// No log in the shard takes more bytes. It changes only under the lock.
    pub(super) longest_log: AtomicUsize,
}

#[derive(Default)]
#[repr(align(64))]
struct Usage {
    keys: AtomicUsize,
    log_bytes: AtomicUsize,
}

/// Aligned, so that no row lies across two cache lines.
#[repr(align(32))]
pub(super) struct Row {
    /// The fingerprint, with the row's heat in its spare bits.
    tag: u64,
    pub(super) state: State,
}

impl Row {
    #[inline]
    pub(super) fn new(key: Fingerprint) -> Self {
        Self { tag: key.bits(), state: State::new() }
    }

    #[inline]
    pub(super) fn id(&self) -> u64 {
        self.tag & !Fingerprint::SPARE_BITS
    }

    /// How often the key was refused lately.
    pub(super) fn heat(&self) -> u64 {
        (self.tag & Fingerprint::SPARE_BITS) >> Fingerprint::SPARE_SHIFT
    }

    #[inline]
    pub(super) fn note(&mut self, verdict: Verdict) {
        if matches!(verdict, Verdict::NotYet(_)) {
            self.set_heat(self.heat() + 1);
        }
    }

    #[inline]
    pub(super) fn set_heat(&mut self, heat: u64) {
        self.tag = self.id() | (heat << Fingerprint::SPARE_SHIFT).min(Fingerprint::SPARE_BITS);
    }
}

impl Rows {
    pub(super) fn new(max_keys: usize) -> Self {
        let shards = max_keys.div_ceil(KEYS_PER_SHARD).min(MAX_SHARDS);
        let shards = (0..shards).map(|_| Shard::default()).collect();
        Self { shards, max_keys, usage: Usage::default() }
    }

    #[inline]
    pub(super) fn shard_of(&self, key: Fingerprint) -> &Shard {
        &self.shards[key.shard(self.shards.len())]
    }

    pub(super) fn keys(&self) -> usize {
        self.usage.keys.load(Relaxed)
    }

    /// Logs count as the rows that would take as much memory.
    pub(super) fn has_room_for(&self, more_keys: usize) -> bool {
        let logs = self.usage.log_bytes.load(Relaxed) / size_of::<Row>();
        self.keys() + logs + more_keys <= self.max_keys
    }

    #[inline(never)]
    pub(super) fn log_changed(&self, shard: &Shard, bytes_before: usize, bytes: usize) {
        self.usage.log_bytes.fetch_add(bytes.wrapping_sub(bytes_before), Relaxed);
        shard.longest_log.fetch_max(bytes, Relaxed);
    }

    /// Accounts for rows that were taken out of their shard, and says how many they were.
    pub(super) fn forget(&self, rows: impl IntoIterator<Item = Row>) -> usize {
        let add = |(keys, bytes), row: Row| (keys + 1, bytes + row.state.log_bytes());
        let (keys, log_bytes) = rows.into_iter().fold((0, 0), add);
        self.usage.keys.fetch_sub(keys, Relaxed);
        self.usage.log_bytes.fetch_sub(log_bytes, Relaxed);
        keys
    }

    #[inline(never)]
    pub(super) fn insert(&self, rows: &mut HashTable<Row>, row: Row, now: Now) {
        if rows.len() == rows.capacity() {
            self.rebuild(rows, now);
        }
        rows.insert_unique(row.id(), row, Row::id);
        self.usage.keys.fetch_add(1, Relaxed);
    }

    /// Sizes a full shard for the keys that are still in use. Left to itself, the hash table would
    /// double whenever evictions have left enough gaps in it.
    #[cold]
    fn rebuild(&self, rows: &mut HashTable<Row>, now: Now) {
        self.forget(rows.extract_if(|row| row.state.matters_for(now) < -GRACE));
        let mut rebuilt = HashTable::with_capacity(rows.len() + rows.len() / 32 + 2);
        for row in rows.drain() {
            rebuilt.insert_unique(row.id(), row, Row::id);
        }
        *rows = rebuilt;
    }
}
