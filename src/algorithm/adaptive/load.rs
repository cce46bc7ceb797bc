//! Which holders count as load. Age alone cannot tell a long poll from a request that queues inside
//! the service. But a poll is *overtaken*: requests that came long after it are answered. From then
//! on it *lingers*, uncounted.

use std::mem;

/// By so many times the slowest answer of late. In a queue, the answers get slower as the others age.
const LEAD: f64 = 3.0;

#[derive(Default)]
pub(super) struct Load {
    /// Holders by when they came, newest first: when the last of a group did, and how many are left.
    groups: [(u64, usize); 8],
    newest_opened: u64,
    /// Whoever came before this lingers.
    pub(super) cutoff: u64,
    pub(super) lingering: usize,
    pub(super) slowest: f64,
}

impl Load {
    pub(super) fn enter(&mut self, now: u64) {
        if now > self.groups[0].0
            && (now - self.newest_opened) as f64 > self.slowest / 2.0
            && let Some(empty) = self.groups.iter().position(|(_, left)| *left == 0)
        {
            self.groups[..=empty].rotate_right(1);
            self.newest_opened = now;
        }
        self.groups[0] = (now, self.groups[0].1 + 1);
    }

    pub(super) fn leave(&mut self, came: u64) {
        let group = self.groups.iter_mut().rfind(|(last, left)| *left > 0 && came <= *last);
        *group.filter(|_| came >= self.cutoff).map_or(&mut self.lingering, |(_, left)| left) -= 1;
    }

    pub(super) fn note_answer(&mut self, came: u64, nanos: f64) {
        self.slowest = self.slowest.max(nanos);
        let overtaken = came.saturating_sub((LEAD * self.slowest) as u64);
        for (last, left) in self.groups.iter_mut().filter(|it| it.1 > 0 && it.0 < overtaken) {
            self.cutoff = self.cutoff.max(*last + 1);
            self.lingering += mem::take(left);
        }
    }
}
