//! Which limiters use one backend, to warn of two that have one name and different rates. Each
//! would convert the other's counts to its own rate, and the faster would wipe them out.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use crate::{
    quota::Quota,
    sync::{Mutex, lock},
};

#[derive(Clone, Default)]
pub(crate) struct Roster(Arc<Mutex<HashMap<String, Namesakes>>>);

#[derive(Default)]
struct Namesakes {
    quotas: BTreeMap<u64, Quota>,
    have_clashed: bool,
}

/// A limiter's place on the roster, for as long as it lives.
pub(crate) struct Member {
    roster: Roster,
    name: String,
    number: u64,
}

impl Roster {
    pub(crate) fn join(&self, name: &str, quota: Quota) -> Member {
        let number = {
            let mut names = lock(&self.0);
            let quotas = &mut names.entry(name.into()).or_default().quotas;
            let number = quotas.last_key_value().map_or(0, |(last, _)| last + 1);
            quotas.insert(number, quota);
            number
        };
        let member = Member { roster: self.clone(), name: name.into(), number };
        member.declare(quota);
        member
    }
}

impl Member {
    /// The limiter's quota is now `quota`.
    pub(crate) fn declare(&self, quota: Quota) {
        let mut names = lock(&self.roster.0);
        let Some(Namesakes { quotas, have_clashed }) = names.get_mut(&self.name) else { return };
        quotas.insert(self.number, quota);
        // Until they have clashed they all agree, so any other stands for the rest.
        let other = quotas.iter().find(|(number, _)| **number != self.number);
        let Some((_, &other)) = other.filter(|(_, other)| !other.counts_like(&quota)) else {
            return;
        };
        if !std::mem::replace(have_clashed, true) {
            drop(names);
            tracing::warn!(
                target: "tower_weir", limiter = self.name, %quota, %other,
                "two limiters of one name on one backend differ in rate or algorithm, so they do \
                 not keep one count; give each a name of its own"
            );
        }
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let mut names = lock(&self.roster.0);
        let Some(namesakes) = names.get_mut(&self.name) else { return };
        namesakes.quotas.remove(&self.number);
        if namesakes.quotas.is_empty() {
            names.remove(&self.name);
        }
    }
}
