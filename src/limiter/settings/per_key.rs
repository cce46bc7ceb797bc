//! Values for single keys, kept so that a key without one pays next to nothing for them.
//!
//! In front of each shard's map stands a Bloom filter of atomics. It says "no" for nearly all other
//! keys without a lock or a write.

use std::collections::HashMap;

use super::own::OwnValue;
use crate::{
    backend::Own,
    clock::Clock,
    key::{Fingerprint, Key},
    quota::SECOND,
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
    clock: Clock,
    /// The second in which it last looked for values that have ended.
    swept_in: AtomicU64,
}

type Filter = [AtomicU64; FILTER_WORDS];

struct Shard<T> {
    values: HashMap<Fingerprint, OwnValue<T>>,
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
    pub(super) fn new(clock: Clock) -> Self {
        let shard = |_| Mutex::new(Shard { values: HashMap::new(), removed: 0 });
        Self {
            filters: (0..SHARDS).map(|_| Filter::default()).collect(),
            shards: (0..SHARDS).map(shard).collect(),
            len: AtomicUsize::new(0),
            clock,
            swept_in: AtomicU64::new(0),
        }
    }

    #[inline]
    pub(super) fn may_have(&self, key: Fingerprint) -> bool {
        let (word, bits) = bits_for(key);
        self.filters[key.shard(SHARDS)][word].load(Relaxed) & bits == bits
    }

    #[inline(never)]
    pub(super) fn get(&self, key: Fingerprint) -> Option<Own<T>> {
        lock(&self.shards[key.shard(SHARDS)]).values.get(&key)?.in_force(&self.clock)
    }

    /// Of the values that live here.
    pub(super) fn keys(&self) -> Vec<Key> {
        let mut keys = Vec::new();
        for shard in &self.shards {
            keys.extend(lock(shard).values.values().filter_map(|own| own.key.clone()));
        }
        keys
    }

    /// Whether it holds fewer than `most`, if need be without the temporary values that have ended.
    pub(super) fn has_room(&self, most: usize) -> bool {
        let second = || self.clock.steady_nanos() / SECOND;
        if self.len.load(Relaxed) >= most && self.swept_in.swap(second(), Relaxed) != second() {
            for shard in &self.shards {
                let mut shard = lock(shard);
                let ended =
                    shard.values.extract_if(|_, own| own.in_force(&self.clock).is_none()).count();
                shard.removed += ended;
                self.len.fetch_sub(ended, Relaxed);
            }
        }
        self.len.load(Relaxed) < most
    }

    pub(super) fn change<R>(
        &self,
        key: Fingerprint,
        change: impl FnOnce(&mut OwnValue<T>) -> R,
    ) -> R {
        let filter = &self.filters[key.shard(SHARDS)];
        let mut shard = lock(&self.shards[key.shard(SHARDS)]);
        let before = shard.values.remove(&key);
        let (was_there, mut own) = (before.is_some(), before.unwrap_or_default());
        let result = change(&mut own);
        let is_there = own.in_force(&self.clock).is_some();
        shard.values.extend(is_there.then_some((key, own)));
        match (was_there, is_there) {
            (false, true) => {
                let (word, bits) = bits_for(key);
                filter[word].fetch_or(bits, Relaxed);
                self.len.fetch_add(1, Relaxed);
            }
            (true, false) => {
                self.len.fetch_sub(1, Relaxed);
                shard.removed += 1;
                if shard.removed > shard.values.len() {
                    shard.rebuild(filter);
                }
            }
            _ => {}
        }
        result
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
