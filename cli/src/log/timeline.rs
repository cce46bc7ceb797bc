//! Events that are held until no earlier one can come.

/// They are sorted in batches, which costs next to nothing while they are nearly in order.
const LEAST_BATCH: usize = 4_096;

pub(super) struct Timeline<E> {
    held: Vec<(u64, E)>,
    sorts_at: usize,
    /// The time of the last that was released.
    now: u64,
}

impl<E> Timeline<E> {
    pub(super) fn new() -> Self {
        Self { held: Vec::new(), sorts_at: LEAST_BATCH, now: 0 }
    }

    pub(super) fn is_late(&self, time: u64) -> bool {
        time < self.now
    }

    pub(super) fn push(&mut self, time: u64, event: E) {
        self.held.push((time.max(self.now), event));
    }

    /// [`release`](Self::release), if a batch has gathered.
    pub(super) fn release_some(&mut self, before: u64, play: impl FnOnce(&[(u64, E)])) {
        if self.held.len() >= self.sorts_at {
            self.release(before, play);
            self.sorts_at = self.held.len() + LEAST_BATCH.max(self.held.len() / 2);
        }
    }

    /// Events of one time keep their order.
    pub(super) fn release(&mut self, before: u64, play: impl FnOnce(&[(u64, E)])) {
        self.held.sort_by_key(|(time, _)| *time);
        let due = self.held.partition_point(|(time, _)| *time < before);
        play(&self.held[..due]);
        self.now = self.held.drain(..due).next_back().map_or(self.now, |(time, _)| time);
    }
}
