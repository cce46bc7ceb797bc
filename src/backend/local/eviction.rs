//! How a full table makes room. It forgets idle keys, and then makes the longest logs coarser. Only
//! when no log can shrink does it evict live keys: those that were refused least, and among those
//! the ones that would go idle soonest, since they have least to lose. Lockouts go last, and blocks
//! never.
//!
//! Each round looks at a few thousand keys, shard after shard, and frees a fixed share of them.
//! That bounds the pause, and spreads its cost over the keys that then fit.

use super::rows::{Row, Rows, Shard};
use crate::{
    algorithm::{Barred, SHORTEST_LOG_BYTES},
    clock::Now,
    key::Fingerprint,
    sync::{atomic::Ordering::Relaxed, lock},
};

const SAMPLE: usize = 2_048;

/// A round frees one in this many of the keys that it looks at, beyond what is needed.
const FREED_SHARE: usize = 32;

/// In keys. A log grows by many keys' worth at a time, so a round has to free more for logs.
const MOST_FREED_FROM_LOGS: usize = 16_384;

#[derive(Default)]
pub(super) struct Evictor {
    next_shard: usize,
    candidates: Vec<Candidate>,
    /// Live keys, ever.
    pub(super) evicted: u64,
}

/// Ordered by who goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    /// `Some(false)` if a lockout is over, but would double the next.
    is_locked_out: Option<bool>,
    heat: u64,
    matters_for: i64,
    shard: usize,
    id: u64,
}

impl Evictor {
    /// Never evicts `keep`: a key that alone fills the table would have no limit at all.
    pub(super) fn make_room(&mut self, table: &Rows, keep: Fingerprint, now: Now) -> u64 {
        let evicted_before = self.evicted;
        while !table.has_room_for(0) {
            let first_shard = self.next_shard;
            let (shards_seen, idle) = self.sample(table, keep, now);
            let spare = (self.candidates.len() + idle) / FREED_SHARE;
            if table.has_room_for(spare / 4) {
                break;
            }
            let has_coarsened = coarsen_logs(table, now);
            if (has_coarsened && table.has_room_for(0)) || self.candidates.is_empty() {
                break;
            }
            self.evict(table, spare, now);
            // Heat that most keys have tells them apart no longer.
            let hot = self.candidates.iter().filter(|candidate| candidate.heat > 0).count();
            if hot * 2 > self.candidates.len() {
                for shard in table.shards.iter().cycle().skip(first_shard).take(shards_seen) {
                    lock(&shard.rows).iter_mut().for_each(|row| row.set_heat(row.heat() / 2));
                }
            }
        }
        self.evicted - evicted_before
    }

    /// Drops the idle keys of the next shards and lists the rest. Gives the number of shards
    /// seen and of keys dropped.
    fn sample(&mut self, table: &Rows, keep: Fingerprint, now: Now) -> (usize, usize) {
        let (mut shards_seen, mut idle) = (0, 0);
        self.candidates.clear();
        while shards_seen < table.shards.len() && self.candidates.len() + idle < SAMPLE {
            let shard = self.next_shard;
            idle += table.forget(lock(&table.shards[shard].rows).extract_if(|row| {
                let (matters_for, heat, id) = (row.state.matters_for(now), row.heat(), row.id());
                if matters_for > 0 && id != keep.bits() && !is_blocked(row, now) {
                    let is_locked_out = row.state.barred(now).map(Barred::is_any);
                    self.candidates.push(Candidate { is_locked_out, heat, matters_for, shard, id });
                }
                matters_for <= 0
            }));
            shards_seen += 1;
            self.next_shard = (shard + 1) % table.shards.len();
        }
        (shards_seen, idle)
    }

    /// Evicts candidates until `spare` more keys fit, but no more than an eighth of them, so that
    /// a large excess is spread over several shards.
    fn evict(&mut self, table: &Rows, spare: usize, now: Now) {
        let last = self.candidates.len() / 8;
        self.candidates.select_nth_unstable(last);
        let first_to_go = &mut self.candidates[..=last];
        first_to_go.sort_unstable();
        for candidate in first_to_go.iter().take_while(|_| !table.has_room_for(spare)) {
            let mut rows = lock(&table.shards[candidate.shard].rows);
            // It may have been blocked since it was listed.
            let is_due = |row: &Row| row.id() == candidate.id && !is_blocked(row, now);
            let found = rows.find_entry(candidate.id, is_due);
            self.evicted += table.forget(found.map(|found| found.remove().0)) as u64;
        }
    }
}

fn is_blocked(row: &Row, now: Now) -> bool {
    row.state.blocked_until() > now.steady
}

/// Halves the longest logs of the whole table until it has room to spare. Says whether there was
/// a log to halve.
fn coarsen_logs(table: &Rows, now: Now) -> bool {
    let spare = (table.max_keys / FREED_SHARE).min(MOST_FREED_FROM_LOGS);
    let longest_log = |shard: &&Shard| shard.longest_log.load(Relaxed);
    let mut has_coarsened = false;
    while !table.has_room_for(spare)
        && let Some(shard) = table.shards.iter().max_by_key(longest_log)
        && longest_log(&shard) > SHORTEST_LOG_BYTES
    {
        let mut rows = lock(&shard.rows);
        let (longest, mut longest_left) = (longest_log(&shard), 0);
        for row in rows.iter_mut() {
            if row.state.log_bytes() == longest && !table.has_room_for(spare) {
                row.state.coarsen_log(now);
                table.log_changed(shard, longest, row.state.log_bytes());
                has_coarsened = true;
            }
            longest_left = row.state.log_bytes().max(longest_left);
        }
        shard.longest_log.store(longest_left, Relaxed);
    }
    has_coarsened
}
