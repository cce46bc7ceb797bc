//! The quotas or limits that a rule gives by plan.

use super::source::KeySource;
use crate::key::{Key, Salt};

#[derive(Clone)]
pub(in crate::config) struct Plans<T> {
    pub(in crate::config) by: KeySource,
    salt: Salt,
    /// In the order of the keys' fingerprints, which are quicker to search than their bytes.
    values: Vec<(u64, Key, T)>,
}

impl<T: Copy> Plans<T> {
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

    /// For a plan's name as the file has it.
    pub(in crate::config) fn named(&self, plan: &str) -> Option<T> {
        self.get(&self.by.key_for(plan).ok()?)
    }

    pub(in crate::config) fn iter(&self) -> impl Iterator<Item = (&Key, T)> {
        self.values.iter().map(|(_, plan, value)| (plan, *value))
    }
}
