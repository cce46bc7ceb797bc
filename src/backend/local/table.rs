//! The sharded table of rate states.

use super::{
    eviction::Evictor,
    rows::{Row, Rows},
};
use crate::{
    algorithm::{Outcome, Step, Verdict},
    clock::{Clock, Now},
    key::Fingerprint,
    quota::Quota,
    sync::{Mutex, lock},
};

pub(crate) struct Table {
    rows: Rows,
    clock: Clock,
    evictor: Mutex<Evictor>,
}

/// Whether a step changed how much the table holds, and how many live keys that pushed out.
#[derive(Clone, Copy)]
pub(crate) enum Growth {
    None,
    Some { evicted: u64 },
}

impl Table {
    pub(super) fn new(max_keys: usize, clock: Clock) -> Self {
        Self { rows: Rows::new(max_keys), clock, evictor: Mutex::default() }
    }

    #[inline]
    pub(crate) fn clock(&self) -> &Clock {
        &self.clock
    }

    pub(crate) fn keys(&self) -> usize {
        self.rows.keys()
    }

    pub(super) fn evictions(&self) -> u64 {
        lock(&self.evictor).evicted
    }

    /// Runs `step` on the key's state. `now` was read before the lock is taken: a step copes with a
    /// time that is slightly stale.
    #[inline(always)]
    pub(crate) fn run(
        &self,
        key: Fingerprint,
        step: &Step,
        quota: &Quota,
        now: Now,
        outcome: &mut Outcome,
    ) -> Growth {
        let shard = self.rows.shard_of(key);
        let mut rows = lock(&shard.rows);
        let mut unknown = None;
        let row = match rows.find_mut(key.bits(), |row| row.id() == key.bits()) {
            Some(row) => row,
            None => unknown.insert(Row::new(key)),
        };
        let log_bytes = row.state.log_bytes();
        step.run_into(outcome, quota, &mut row.state, now);
        if matches!(outcome.verdict, Verdict::NotYet(_)) {
            row.set_heat(row.heat() + 1);
        }
        let log_changed = row.state.log_bytes() != log_bytes;
        if log_changed {
            self.rows.log_changed(shard, log_bytes, row.state.log_bytes());
        }
        match unknown {
            Some(row) if !row.state.is_new() => self.rows.insert(&mut rows, row, now),
            _ if log_changed => {}
            _ => return Growth::None,
        }
        drop(rows);
        Growth::Some { evicted: self.make_room(key, now) }
    }

    /// Call it with no shard locked. Gives the number of live keys evicted.
    #[inline(never)]
    fn make_room(&self, keep: Fingerprint, now: Now) -> u64 {
        if self.rows.has_room_for(0) {
            0
        } else {
            lock(&self.evictor).make_room(&self.rows, keep, now)
        }
    }
}
