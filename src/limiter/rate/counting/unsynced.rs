//! What a node has admitted by itself, and the backend has still to be charged.

use std::collections::HashMap;

use super::subject::Subject;
use crate::{
    key::{Fingerprint, Key},
    quota::{Family, Quota},
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
        lock,
    },
};

/// Few enough to be charged within a second.
const MAX_KEYS: usize = 50_000;

/// For the text of long keys, which a client may choose.
const MAX_KEY_BYTES: usize = 8 << 20;

/// A full list is searched for what no longer counts only after this many have found no room.
const SWEEP_EVERY: usize = MAX_KEYS / 10;

#[derive(Default)]
pub(super) struct UnsyncedCharges {
    is_any: AtomicBool,
    list: Mutex<List>,
}

#[derive(Default)]
struct List {
    charges: HashMap<(Fingerprint, Family), UnsyncedCharge>,
    key_bytes: usize,
    until_sweep: usize,
    has_overflowed: bool,
}

pub(super) struct UnsyncedCharge {
    pub(super) subject: Subject,
    /// The one that it was admitted under.
    pub(super) quota: Quota,
    pub(super) cost: u64,
    /// How often the backend has failed to take it.
    pub(super) failures: u8,
}

/// There was no room, for the first time in this outage.
pub(super) struct Overflow;

impl UnsyncedCharges {
    pub(super) fn is_any(&self) -> bool {
        self.is_any.load(Relaxed)
    }

    pub(super) fn add(
        &self,
        new: UnsyncedCharge,
        counts: impl Fn(&UnsyncedCharge) -> bool,
    ) -> Result<(), Overflow> {
        let (id, list) =
            ((new.subject.fingerprint, new.quota.algorithm.family()), &mut *lock(&self.list));
        if let Some(old) = list.charges.get_mut(&id) {
            *old = UnsyncedCharge { cost: old.cost.saturating_add(new.cost), ..new };
            return Ok(());
        }
        if !list.has_room_for(&new.subject.key) {
            if list.until_sweep == 0 {
                list.take_if(|charge| !counts(charge));
                list.until_sweep = SWEEP_EVERY;
            }
            list.until_sweep -= 1;
            if !list.has_room_for(&new.subject.key) {
                let is_first = !std::mem::replace(&mut list.has_overflowed, true);
                return if is_first { Err(Overflow) } else { Ok(()) };
            }
        }
        list.key_bytes += new.subject.key.heap_bytes();
        list.charges.insert(id, new);
        self.is_any.store(true, Relaxed);
        Ok(())
    }

    pub(super) fn forgive(&self, key: Fingerprint, quota: &Quota, cost: u64) {
        if let Some(charge) = lock(&self.list).charges.get_mut(&(key, quota.algorithm.family())) {
            charge.cost = charge.cost.saturating_sub(cost);
        }
    }

    pub(super) fn take_if(&self, is_due: impl Fn(&UnsyncedCharge) -> bool) -> Vec<UnsyncedCharge> {
        let mut list = lock(&self.list);
        let due = list.take_if(is_due);
        if list.charges.is_empty() {
            *list = List::default();
            self.is_any.store(false, Relaxed);
        }
        due
    }
}

impl List {
    fn has_room_for(&self, key: &Key) -> bool {
        self.charges.len() < MAX_KEYS && self.key_bytes + key.heap_bytes() <= MAX_KEY_BYTES
    }

    fn take_if(&mut self, is_due: impl Fn(&UnsyncedCharge) -> bool) -> Vec<UnsyncedCharge> {
        let due: Vec<_> =
            self.charges.extract_if(|_, charge| is_due(charge)).map(|it| it.1).collect();
        self.key_bytes -= due.iter().map(|charge| charge.subject.key.heap_bytes()).sum::<usize>();
        due
    }
}
