//! Values for single keys, kept so that a key without one pays next to nothing for them.
//!
//! In front of each shard's map stands a Bloom filter of atomics. It says "no" for nearly all other
//! keys without a lock or a write.

use std::collections::HashMap;

use crate::{
    backend::Change,
    key::Fingerprint,
    sync::{
        Mutex,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
        lock,
    },
};

const SHARDS: usize = 64;

/// With 10,000 values in all, the filter lets one in forty of the other keys through.
const FILTER_WORDS: usize = 32;

pub(super) struct PerKey<T> {
    filters: Box<[Filter]>,
    shards: Box<[Mutex<Shard<T>>]>,
    len: AtomicUsize,
}

type Filter = [AtomicU64; FILTER_WORDS];

struct Shard<T> {
    values: HashMap<Fingerprint, T>,
    /// Keys that are gone, but still in the filter.
    removed: usize,
}

/// The word of its shard's filter that stands for `key`, and two bits of that.
#[inline]
fn bits_for(key: Fingerprint) -> (usize, u64) {
    let bits = key.bits();
    ((bits >> 12) as usize % FILTER_WORDS, 1 << (bits % 64) | 1 << ((bits >> 6) % 64))
}

impl<T: Copy> PerKey<T> {
    pub(super) fn new() -> Self {
        let shard = |_| Mutex::new(Shard { values: HashMap::new(), removed: 0 });
        Self {
            filters: (0..SHARDS).map(|_| Filter::default()).collect(),
            shards: (0..SHARDS).map(shard).collect(),
            len: AtomicUsize::new(0),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    #[inline]
    pub(super) fn may_have(&self, key: Fingerprint) -> bool {
        let (word, bits) = bits_for(key);
        self.filters[key.shard(SHARDS)][word].load(Relaxed) & bits == bits
    }

    #[inline(never)]
    pub(super) fn get(&self, key: Fingerprint) -> Option<T> {
        lock(&self.shards[key.shard(SHARDS)]).values.get(&key).copied()
    }

    /// Gives the value from before.
    pub(super) fn apply(&self, key: Fingerprint, change: Change<T>) -> Option<T> {
        let filter = &self.filters[key.shard(SHARDS)];
        let mut shard = lock(&self.shards[key.shard(SHARDS)]);
        let before = shard.values.remove(&key);
        let after = change.apply(before);
        shard.values.extend(after.map(|after| (key, after)));
        match (before, after) {
            (None, Some(_)) => {
                let (word, bits) = bits_for(key);
                filter[word].fetch_or(bits, Relaxed);
                self.len.fetch_add(1, Relaxed);
            }
            (Some(_), None) => {
                self.len.fetch_sub(1, Relaxed);
                shard.removed += 1;
                if shard.removed > shard.values.len() {
                    shard.rebuild(filter);
                }
            }
            _ => {}
        }
        before
    }
}

impl<T> Shard<T> {
    /// Each word is stored whole, so a key that stays is never missing from it.
    fn rebuild(&mut self, filter: &Filter) {
        let mut words = [0; FILTER_WORDS];
        for (word, bits) in self.values.keys().copied().map(bits_for) {
            words[word] |= bits;
        }
        filter.iter().zip(words).for_each(|(word, bits)| word.store(bits, Relaxed));
        self.values.shrink_to_fit();
        self.removed = 0;
    }
}
