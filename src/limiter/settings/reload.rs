//! What a file does to a running limiter's values.

use std::mem;

use super::{Regiven, Settings};
use crate::sync::lock;

impl<T: Copy + PartialEq> Settings<T> {
    /// Says whether it differs from the one before. Waiters look again either way.
    pub(in crate::limiter) fn reload(&self, built_in: T, plans: &[Regiven<T>]) -> bool {
        self.is_from_file.get_or_init(|| ());
        if !plans.is_empty() {
            lock(&self.revision).revise(plans);
        }
        let before = self.change_for_limiter(|it| mem::replace(&mut it.built_in, built_in));
        self.changed.notify_waiters();
        before != built_in
    }
}
