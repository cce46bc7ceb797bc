//! The sharded table of rate states.

use std::time::Duration;

use hashbrown::HashTable;

use super::{
    blocks::Blocks,
    eviction::Evictor,
    rows::{Row, Rows, Shard},
};
use crate::{
    algorithm::{AtOnce, Barred, Op, Outcome, State, Step, Verdict},
    clock::{Clock, Now},
    error::Error,
    key::{Fingerprint, Key},
    name::Name,
    quota::Quota,
    sync::{Mutex, MutexGuard, lock, try_lock},
};

pub(crate) struct Table {
    rows: Rows,
    clock: Clock,
    evictor: Mutex<Evictor>,
    /// Locked before any other.
    blocks: Mutex<Blocks>,
}

/// Whether a step changed how much the table holds, and how many live keys that pushed out.
#[derive(Clone, Copy)]
pub(crate) enum Growth {
    None,
    Some { evicted: u64 },
}

impl Table {
    pub(super) fn new(max_keys: usize, clock: Clock) -> Self {
        Self {
            rows: Rows::new(max_keys),
            clock,
            evictor: Mutex::default(),
            blocks: Mutex::new(Blocks::new(max_keys)),
        }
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

    /// [`State::take_at_once`], with the key's shard locked all the while. A caller that `holds_a_shard`
    /// already does not wait for this one, so no two wait for each other.
    #[inline(always)]
    pub(crate) fn take_at_once(
        &self,
        key: Fingerprint,
        quota: &Quota,
        cost: u64,
        now: Now,
        holds_a_shard: bool,
        others_go: Option<impl FnOnce() -> bool>,
    ) -> AtOnce {
        let shard = &self.rows.shard_of(key).rows;
        let mut rows = if holds_a_shard { try_lock(shard) } else { Some(lock(shard)) };
        let Some(row) =
            rows.as_mut().and_then(|rows| rows.find_mut(key.bits(), |row| row.id() == key.bits()))
        else {
            return AtOnce::Unknown;
        };
        let found = row.state.take_at_once(quota, cost, now, others_go);
        if let AtOnce::Wait(wait) = found {
            row.note(Verdict::NotYet(Duration::from_nanos(wait)));
        }
        found
    }

    /// Runs `step` on the key's state. `now` was read before the lock is taken: a step copes with a
    /// time that is slightly stale.
    #[inline]
    pub(crate) fn run(
        &self,
        key: Fingerprint,
        step: Step,
        quota: &Quota,
        now: Now,
        outcome: &mut Outcome,
    ) -> (Verdict, Growth) {
        let shard = self.rows.shard_of(key);
        let mut rows = lock(&shard.rows);
        let Some(row) = rows.find_mut(key.bits(), |row| row.id() == key.bits()) else {
            let growth = self.run_on_new_key(shard, rows, key, step, quota, now, outcome);
            return (outcome.verdict, growth);
        };
        if let Some(verdict) = step.run_short(outcome, quota, &mut row.state, now) {
            row.note(verdict);
            return (verdict, Growth::None);
        }
        let is_resized = self.run_in_full(shard, row, step, quota, now, outcome);
        drop(rows);
        (outcome.verdict, if is_resized { self.make_room(key, now) } else { Growth::None })
    }

    /// [`run`](Self::run), for a step that may move a block. A key that is `listed_as` something
    /// is among the [`blocked_keys`](Self::blocked_keys).
    pub(crate) fn move_block(
        &self,
        key: Fingerprint,
        listed_as: Option<&Key>,
        step: Step,
        quota: &Quota,
    ) -> Result<Outcome, Error> {
        let mut blocks = lock(&self.blocks);
        let (now, old_end, mut outcome) =
            (self.clock.read(), self.blocked_until(key), Outcome::PASSED);
        let adds =
            matches!(step.op, Op::Block { .. } | Op::AdoptBar(Barred { blocked_for: 1.., .. }));
        if adds && old_end <= now.steady {
            blocks.check_room(now.steady)?;
        }
        self.run(key, step, quota, now, &mut outcome);
        blocks.moved((key, listed_as), old_end, self.blocked_until(key), now.steady);
        Ok(outcome)
    }

    pub(crate) fn blocked_keys(&self, limiter: &Name) -> Vec<Key> {
        let blocks = lock(&self.blocks);
        let all = blocks.keys(self.clock.steady_nanos());
        let ours = all.filter(|(fingerprint, key)| limiter.fingerprint(key).bits() == *fingerprint);
        ours.map(|(_, key)| key.clone()).collect()
    }

    /// `None` if the table holds nothing for the key.
    pub(crate) fn read<T>(&self, key: Fingerprint, read: impl FnOnce(&State) -> T) -> Option<T> {
        let rows = lock(&self.rows.shard_of(key).rows);
        rows.find(key.bits(), |row| row.id() == key.bits()).map(|row| read(&row.state))
    }

    /// On the steady scale. It may be in the past.
    fn blocked_until(&self, key: Fingerprint) -> u64 {
        self.read(key, State::blocked_until).unwrap_or(0)
    }

    /// Says whether the row's log changed its size.
    #[inline(never)]
    fn run_in_full(
        &self,
        shard: &Shard,
        row: &mut Row,
        step: Step,
        quota: &Quota,
        now: Now,
        outcome: &mut Outcome,
    ) -> bool {
        let before = row.state.log_bytes();
        step.run_in_full(outcome, quota, &mut row.state, now);
        row.note(outcome.verdict);
        let after = row.state.log_bytes();
        if after != before {
            self.rows.log_changed(shard, before, after);
        }
        after != before
    }

    #[inline(never)]
    #[expect(clippy::too_many_arguments)]
    fn run_on_new_key(
        &self,
        shard: &Shard,
        mut rows: MutexGuard<'_, HashTable<Row>>,
        key: Fingerprint,
        step: Step,
        quota: &Quota,
        now: Now,
        outcome: &mut Outcome,
    ) -> Growth {
        let mut row = Row::new(key);
        self.run_in_full(shard, &mut row, step, quota, now, outcome);
        if row.state.is_new() {
            return Growth::None;
        }
        self.rows.insert(&mut rows, row, now);
        drop(rows);
        self.make_room(key, now)
    }

    /// Call it with no shard locked.
    #[inline(never)]
    fn make_room(&self, keep: Fingerprint, now: Now) -> Growth {
        let is_over = !self.rows.has_room_for(0);
        let evicted =
            if is_over { lock(&self.evictor).make_room(&self.rows, keep, now) } else { 0 };
        Growth::Some { evicted }
    }
}
