//! Which keys of a table are blocked. None of them is evicted, so their number needs a bound.

use std::collections::BTreeMap;

use crate::{
    error::Error,
    key::{Fingerprint, Key},
};

/// Clients choose how long their keys are. Past this, long ones are kept cut off.
const MOST_BYTES_OF_LONG_KEYS: usize = 16 << 20;

pub(super) struct Blocks {
    /// By when each ends, and its fingerprint. A table that follows another backend keeps no keys.
    keys: BTreeMap<(u64, u64), Option<Key>>,
    bytes_of_long_keys: usize,
    most: usize,
}

impl Blocks {
    /// The other half of the table stays free for counts.
    pub(super) fn new(max_keys: usize) -> Self {
        Self { keys: BTreeMap::new(), bytes_of_long_keys: 0, most: max_keys.div_ceil(2) }
    }

    pub(super) fn check_room(&mut self, now: u64) -> Result<(), Error> {
        while let Some(&first) = self.keys.keys().next().filter(|(end, _)| *end <= now) {
            self.remove(first);
        }
        if self.keys.len() < self.most {
            return Ok(());
        }
        Err(Error::unsupported(format!(
            "{} keys are blocked already, which is half of the backend's `max_keys`; unblock some, \
             or raise that",
            self.most
        )))
    }

    pub(super) fn moved(
        &mut self,
        (fingerprint, key): (Fingerprint, Option<&Key>),
        old_end: u64,
        end: u64,
        now: u64,
    ) {
        self.remove((old_end, fingerprint.bits()));
        if end > now {
            let fits =
                |key: &Key| self.bytes_of_long_keys + key.heap_bytes() <= MOST_BYTES_OF_LONG_KEYS;
            let key = key.map(|key| if fits(key) { key.clone() } else { key.abridged() });
            self.bytes_of_long_keys += key.as_ref().map_or(0, Key::heap_bytes);
            self.keys.insert((end, fingerprint.bits()), key);
        }
    }

    /// The keys that are blocked `now`, each with the bits of its fingerprint.
    pub(super) fn keys(&self, now: u64) -> impl Iterator<Item = (u64, &Key)> {
        let running = self.keys.range((now.saturating_add(1), 0)..);
        running.filter_map(|((_, fingerprint), key)| Some((*fingerprint, key.as_ref()?)))
    }

    fn remove(&mut self, block: (u64, u64)) {
        let key = self.keys.remove(&block).flatten();
        self.bytes_of_long_keys -= key.as_ref().map_or(0, Key::heap_bytes);
    }
}
