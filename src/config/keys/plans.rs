//! The quotas or limits that a rule gives by plan.

use super::source::KeySource;
use crate::{
    key::{Key, Salt},
    limiter::Regiven,
};

/// Each waiter is looked up among them.
const MOST_CHANGES: usize = 64;

#[derive(Clone)]
pub(in crate::config) struct Plans<T> {
    pub(in crate::config) by: KeySource,
    salt: Salt,
    /// In the order of the keys' fingerprints, which are quicker to search than their bytes.
    values: Vec<(u64, Key, T)>,
}

impl<T: Copy + PartialEq> Plans<T> {
    pub(in crate::config) fn new(
        by: KeySource,
        values: impl IntoIterator<Item = (Key, T)>,
    ) -> Self {
        let salt = Salt::new("plans");
        let entry = |(plan, value)| (salt.fingerprint(&plan).bits(), plan, value);
        let mut values = Vec::from_iter(values.into_iter().map(entry));
        values.sort_by_key(|entry| entry.0);
        Self { by, salt, values }
    }

    #[inline]
    pub(in crate::config) fn get(&self, plan: &Key) -> Option<T> {
        let wanted = self.salt.fingerprint(plan).bits();
        let from = &self.values[self.values.partition_point(|entry| entry.0 < wanted)..];
        Some(from.iter().take_while(|entry| entry.0 == wanted).find(|entry| entry.1 == *plan)?.2)
    }

    pub(in crate::config) fn names(&self) -> Vec<String> {
        let mut names = Vec::from_iter(self.values.iter().map(|(_, plan, _)| plan.to_string()));
        names.sort();
        names
    }

    /// For a plan's name as the file has it.
    pub(in crate::config) fn named(&self, plan: &str) -> Option<T> {
        self.get(&self.by.key_for(plan).ok()?)
    }

    /// What has become of each value in `now`. A waiter is known only by its value, so one that several plans
    /// had is left out unless they still agree.
    pub(in crate::config) fn changes_to(&self, now: Option<&Self>) -> Vec<Regiven<T>> {
        let fate =
            |(plan, old)| (old, now.filter(|now| now.by == self.by).and_then(|now| now.get(plan)));
        let (fates, mut changes) = (Vec::from_iter(self.iter().map(fate)), Vec::new());
        for &(old, new) in fates.iter().filter(|(old, new)| Some(*old) != *new) {
            let agree = || fates.iter().all(|other| other.0 != old || other.1 == new);
            if changes.len() < MOST_CHANGES && !changes.contains(&(old, new)) && agree() {
                changes.push((old, new));
            }
        }
        changes
    }

    pub(in crate::config) fn iter(&self) -> impl Iterator<Item = (&Key, T)> {
        self.values.iter().map(|(_, plan, value)| (plan, *value))
    }
}
