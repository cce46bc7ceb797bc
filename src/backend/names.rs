//! Which limiters use one backend, to warn of two that have one name and different rates. Each
//! would convert the other's counts to its own rate, and the faster would wipe them out.
//!
//! To build a limiter anew and drop the old one is no mistake, so the warning waits until both are used.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use crate::{
    quota::Quota,
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
        lock,
    },
};

/// In place of a limiter's number: there is nothing to warn of, or no use has been seen yet.
const UNWATCHED: u64 = 0;
const NOBODY: u64 = u64::MAX;

#[derive(Clone, Default)]
pub(crate) struct NameRegistry(Arc<Mutex<HashMap<String, Namesakes>>>);

#[derive(Default)]
struct Namesakes {
    /// By the limiters' numbers.
    quotas: BTreeMap<u64, Quota>,
    last_used: Arc<AtomicU64>,
    has_warned: bool,
}

/// A limiter's entry, for as long as it lives.
pub(crate) struct Registration {
    registry: NameRegistry,
    name: String,
    number: u64,
    last_used: Arc<AtomicU64>,
}

impl NameRegistry {
    pub(crate) fn register(&self, name: &str, quota: Quota) -> Registration {
        let mut names = lock(&self.0);
        let namesakes = names.entry(name.into()).or_default();
        let number = namesakes.quotas.last_key_value().map_or(1, |(last, _)| last + 1);
        namesakes.declare(number, quota);
        let last_used = Arc::clone(&namesakes.last_used);
        Registration { registry: self.clone(), name: name.into(), number, last_used }
    }
}

impl Namesakes {
    fn declare(&mut self, number: u64, quota: Quota) {
        // While they are not watched they all agree, so any other stands for the rest.
        let other = self.quotas.iter().find(|(other, _)| **other != number);
        let differs = other.is_some_and(|(_, other)| !other.counts_like(&quota));
        if !self.has_warned && (differs || self.last_used.load(Relaxed) != UNWATCHED) {
            self.last_used.store(NOBODY, Relaxed);
        }
        self.quotas.insert(number, quota);
    }
}

impl Registration {
    /// The limiter's quota is now `quota`.
    pub(crate) fn declare(&self, quota: Quota) {
        if let Some(namesakes) = lock(&self.registry.0).get_mut(&self.name) {
            namesakes.declare(self.number, quota);
        }
    }

    #[inline]
    pub(crate) fn note_use(&self) {
        let last = self.last_used.load(Relaxed);
        if last != UNWATCHED && last != self.number {
            self.compare_with_last_used();
        }
    }

    #[cold]
    fn compare_with_last_used(&self) {
        let mut names = lock(&self.registry.0);
        let Some(all) = names.get_mut(&self.name).filter(|all| !all.has_warned) else { return };
        let (quota, last) = (all.quotas[&self.number], self.last_used.swap(self.number, Relaxed));
        let differs = |other: &&Quota| !other.counts_like(&quota);
        if let Some(&other) = all.quotas.get(&last).filter(differs) {
            all.has_warned = true;
            self.last_used.store(UNWATCHED, Relaxed);
            drop(names);
            tracing::warn!(
                target: "tower_weir", limiter = self.name, %quota, %other,
                "two limiters of one name on one backend differ in rate or algorithm, so they do \
                 not keep one count; give each a name of its own"
            );
        } else if !all.quotas.values().any(|other| differs(&other)) {
            self.last_used.store(UNWATCHED, Relaxed);
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut names = lock(&self.registry.0);
        let Some(namesakes) = names.get_mut(&self.name) else { return };
        namesakes.quotas.remove(&self.number);
        if namesakes.quotas.is_empty() {
            names.remove(&self.name);
        } else if self.last_used.load(Relaxed) != UNWATCHED {
            // So that the next use looks whether those who are left agree.
            self.last_used.store(NOBODY, Relaxed);
        }
    }
}
