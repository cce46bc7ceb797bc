//! How many requests are asleep until their turn, for each key.

use std::{collections::HashMap, sync::Arc};

use crate::{
    algorithm::Patience,
    key::Fingerprint,
    sync::{Mutex, lock},
};

type Counts = Arc<Mutex<HashMap<Fingerprint, usize>>>;

pub(super) struct Waiters {
    counts: Counts,
    max: usize,
    /// The user chose `max`, so it holds in a quota's own queue too.
    bounds_queues: bool,
}

/// Counts as one waiter until it is dropped.
pub(crate) struct Place(Counts, Fingerprint);

impl Waiters {
    pub(super) fn new(max: usize, bounds_queues: bool) -> Self {
        Self { counts: Counts::default(), max, bounds_queues }
    }

    /// Gives a place if the request needs one and there is one, and how patient it may then be.
    pub(super) fn join(&self, key: Fingerprint, patience: Patience) -> (Option<Place>, Patience) {
        if !self.applies_to(patience) {
            return (None, patience);
        }
        let mut counts = lock(&self.counts);
        if counts.get(&key).copied().unwrap_or(0) < self.max {
            *counts.entry(key).or_default() += 1;
            (Some(Place(Arc::clone(&self.counts), key)), patience)
        } else if self.bounds_queues {
            (None, Patience::NONE)
        } else {
            (None, Patience { in_queue_only: true, ..patience })
        }
    }

    pub(super) fn is_full(&self, key: Fingerprint, patience: Patience) -> bool {
        self.applies_to(patience) && lock(&self.counts).get(&key).copied().unwrap_or(0) >= self.max
    }

    fn applies_to(&self, patience: Patience) -> bool {
        patience.nanos > 0 && (self.bounds_queues || !patience.in_queue_only)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut counts = lock(&self.0);
        match counts.get_mut(&self.1) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(counts.remove(&self.1)),
        }
        let len = counts.len();
        if counts.capacity() > 8 * (len + 1) {
            counts.shrink_to(2 * len + 1);
        }
    }
}
