//! Which keys a full table forgets: idle ones, then those that were refused least, and among those
//! the ones that would go idle soonest, since they have least to lose.
//!
//! Each round looks at a few thousand keys, shard after shard, and frees a fixed share of them.
//! That bounds the pause, and spreads its cost over the keys that then fit.

use super::table::{Row, Table};
use crate::{
    algorithm::State,
    clock::Clock,
    key::Fingerprint,
    sync::{atomic::Ordering::Relaxed, lock},
};

const SAMPLE: usize = 2_048;

/// A round frees one in this many of the keys that it looks at, beyond what is needed.
const FREED_SHARE: usize = 32;

pub(super) struct Now {
    steady: u64,
    wall: u64,
}

impl Now {
    pub(super) fn read(clock: &Clock) -> Self {
        Self { steady: clock.steady_nanos(), wall: clock.wall_nanos() }
    }

    fn for_state(&self, state: &State) -> u64 {
        if state.follows_calendar() { self.wall } else { self.steady }
    }

    pub(super) fn idle_for(&self, state: &State) -> u64 {
        self.for_state(state).saturating_sub(state.idle_at_nanos())
    }

    fn matters_for(&self, state: &State) -> u64 {
        state.idle_at_nanos().saturating_sub(self.for_state(state))
    }
}

#[derive(Default)]
pub(super) struct Evictor {
    next_shard: usize,
    candidates: Vec<Candidate>,
}

/// Ordered by who goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    heat: u64,
    matters_for: u64,
    shard: usize,
    id: u64,
}

impl Evictor {
    /// Never evicts `keep`: a key whose log alone fills the table would have no limit at all.
    pub(super) fn make_room(&mut self, table: &Table, keep: Fingerprint) -> u64 {
        let mut evicted = 0;
        while table.usage.weight() > table.max_weight {
            let first_shard = self.next_shard;
            let (shards_seen, idle) = self.sample(table, keep);
            let spare = (self.candidates.len() + idle) / FREED_SHARE;
            if table.usage.weight() + spare / 4 <= table.max_weight {
                break;
            }
            if self.candidates.is_empty() {
                break;
            }
            evicted += self.evict(table, spare);
            // Heat that most keys have tells them apart no longer.
            let hot = self.candidates.iter().filter(|candidate| candidate.heat > 0).count();
            if hot * 2 > self.candidates.len() {
                for shard in table.shards.iter().cycle().skip(first_shard).take(shards_seen) {
                    lock(&shard.0).iter_mut().for_each(|row| row.set_heat(row.heat() / 2));
                }
            }
        }
        table.usage.evictions.fetch_add(evicted, Relaxed);
        evicted
    }

    /// Drops the idle keys of the next shards and lists the rest. Gives the number of shards
    /// seen and of keys dropped.
    fn sample(&mut self, table: &Table, keep: Fingerprint) -> (usize, usize) {
        let now = Now::read(&table.clock);
        let (mut shards_seen, mut idle) = (0, 0);
        self.candidates.clear();
        while shards_seen < table.shards.len() && self.candidates.len() + idle < SAMPLE {
            let shard = self.next_shard;
            let (mut keys, mut weight) = (0, 0);
            let mut rows = lock(&table.shards[shard].0);
            rows.retain(|row| {
                let matters_for = now.matters_for(&row.state);
                if matters_for == 0 {
                    (keys, weight) = (keys + 1, weight + row.weight());
                } else if row.id() != keep.bits() {
                    let (heat, id) = (row.heat(), row.id());
                    self.candidates.push(Candidate { heat, matters_for, shard, id });
                }
                matters_for > 0
            });
            table.usage.forget(keys, weight);
            (shards_seen, idle) = (shards_seen + 1, idle + keys);
            self.next_shard = (shard + 1) % table.shards.len();
        }
        (shards_seen, idle)
    }

    /// Evicts candidates until `spare` more keys fit, but no more than an eighth of them, so that
    /// a large excess is spread over several shards.
    fn evict(&mut self, table: &Table, spare: usize) -> u64 {
        let last = self.candidates.len() / 8;
        self.candidates.select_nth_unstable(last);
        let first_to_go = &mut self.candidates[..=last];
        first_to_go.sort_unstable();
        let mut evicted = 0;
        for candidate in first_to_go {
            if table.usage.weight() + spare <= table.max_weight {
                break;
            }
            let mut rows = lock(&table.shards[candidate.shard].0);
            if let Ok(found) = rows.find_entry(candidate.id, |row: &Row| row.id() == candidate.id) {
                table.usage.forget(1, found.remove().0.weight());
                evicted += 1;
            }
        }
        evicted
    }
}
