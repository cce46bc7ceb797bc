//! How many requests are asleep until their turn, for each key.

use std::collections::HashMap;

use crate::{
    algorithm::Patience,
    key::Fingerprint,
    sync::{Mutex, lock},
};

pub(super) struct Waiters {
    counts: Mutex<HashMap<Fingerprint, usize>>,
    max: usize,
    /// The user chose `max`, so it holds in a quota's own queue too.
    bounds_queues: bool,
}

impl Waiters {
    pub(super) fn new(max: usize, bounds_queues: bool) -> Self {
        Self { counts: Mutex::default(), max, bounds_queues }
    }

    /// Takes a place *before* the turn is booked, so that nothing has to be undone when there is
    /// none. Gives whether it got one, and how patient the request may then be.
    pub(super) fn join(&self, key: Fingerprint, patience: Patience) -> (bool, Patience) {
        if patience.nanos == 0 || (patience.in_queue_only && !self.bounds_queues) {
            return (false, patience);
        }
        let mut counts = lock(&self.counts);
        if counts.get(&key).copied().unwrap_or(0) < self.max {
            *counts.entry(key).or_default() += 1;
            (true, patience)
        } else if self.bounds_queues {
            (false, Patience::NONE)
        } else {
            (false, Patience { in_queue_only: true, ..patience })
        }
    }

    pub(super) fn leave(&self, key: Fingerprint) {
        let mut counts = lock(&self.counts);
        match counts.get_mut(&key) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(counts.remove(&key)),
        }
        let len = counts.len();
        if counts.capacity() > 8 * (len + 1) {
            counts.shrink_to(2 * len + 1);
        }
    }
}
