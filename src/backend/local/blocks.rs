//! Which keys of a table are blocked. None of them is evicted, so their number needs a bound.

use std::collections::BTreeSet;

use crate::{error::Error, key::Fingerprint};

pub(super) struct Blocks {
    /// When each ends, and its key.
    ends: BTreeSet<(u64, u64)>,
    most: usize,
}

impl Blocks {
    /// The other half of the table stays free for counts.
    pub(super) fn new(max_keys: usize) -> Self {
        Self { ends: BTreeSet::new(), most: max_keys.div_ceil(2) }
    }

    pub(super) fn check_room(&mut self, now: u64) -> Result<(), Error> {
        while self.ends.first().is_some_and(|(end, _)| *end <= now) {
            self.ends.pop_first();
        }
        if self.ends.len() < self.most {
            return Ok(());
        }
        Err(Error::unsupported(format!(
            "{} keys are blocked already, which is half of the backend's `max_keys`; unblock some, \
             or raise that",
            self.most
        )))
    }

    pub(super) fn moved(&mut self, key: Fingerprint, old_end: u64, end: u64, now: u64) {
        self.ends.remove(&(old_end, key.bits()));
        if end > now {
            self.ends.insert((end, key.bits()));
        }
    }
}
