//! The keys that are refused most, in fixed memory.
//!
//! Each minute has a summary after Misra and Gries. A key that finds it full takes one off every
//! count, so a count is too low by at most one in 257 of all that minute's refusals, and made-up keys
//! cannot push out one that is refused more often than that.

use std::{cmp::Reverse, collections::HashMap};

use crate::{
    clock::Clock,
    key::Key,
    quota::SECOND,
    refusal::Reason,
    sync::{Mutex, lock},
};

const MINUTES: usize = 5;
const KEYS_A_MINUTE: usize = 256;

/// `None` unless it was asked for.
pub(super) struct MostRefused(Option<Box<Summaries>>);

struct Summaries {
    clock: Clock,
    minutes: Mutex<[Minute; MINUTES]>,
}

#[derive(Default)]
struct Minute {
    number: u64,
    counts: HashMap<Key, u64>,
}

impl MostRefused {
    pub(super) fn new(clock: Option<Clock>) -> Self {
        Self(clock.map(|clock| Box::new(Summaries { clock, minutes: Mutex::default() })))
    }

    #[inline]
    pub(super) fn note(&self, key: &Key, reason: Reason) {
        // An outage says nothing of the key.
        if let Some(summaries) = self.0.as_ref().filter(|_| reason != Reason::Unavailable) {
            summaries.count(key);
        }
    }

    pub(super) fn list(&self) -> Option<Vec<(Key, u64)>> {
        let (summaries, mut totals) = (self.0.as_ref()?, HashMap::<Key, u64>::new());
        let now = summaries.minute();
        let is_recent = |minute: &&Minute| now.saturating_sub(minute.number) < MINUTES as u64;
        for minute in lock(&summaries.minutes).iter().filter(is_recent) {
            for (key, count) in &minute.counts {
                *totals.entry(key.clone()).or_default() += count;
            }
        }
        let mut list = Vec::from_iter(totals);
        list.sort_by_cached_key(|(key, count)| (Reverse(*count), key.to_bytes()));
        Some(list)
    }
}

impl Summaries {
    fn minute(&self) -> u64 {
        self.clock.steady_nanos() / (60 * SECOND)
    }

    #[inline(never)]
    fn count(&self, key: &Key) {
        let (key, now) = (key.shortened(), self.minute());
        let Minute { number, counts } = &mut lock(&self.minutes)[(now % MINUTES as u64) as usize];
        if std::mem::replace(number, now) != now {
            counts.clear();
        }
        if counts.len() < KEYS_A_MINUTE || counts.contains_key(&key) {
            *counts.entry(key).or_default() += 1;
        } else {
            counts.retain(|_, count| {
                *count -= 1;
                *count > 0
            });
        }
    }
}
