//! The sliding window's log of grants.
//!
//! Every grant carries the running total, so "how much is in the window" is a subtraction and
//! "when will there be room" is a search. No decision scans the log.

use std::{collections::VecDeque, num::NonZeroU64};

/// Beyond this many, a grant joins the last one and takes it along to its own time. That refuses
/// a little too much, and bounds a key's memory whatever the count.
pub(super) const MAX_GRANTS: usize = 1_000_000;

/// A log of so many grants is quick to copy.
const COPIED_WHOLE: usize = 1_024;

/// A log is never made coarser than this many grants, which is the room that a new one has.
const SHORTEST: usize = 4;
pub(crate) const SHORTEST_LOG_BYTES: usize = SHORTEST * size_of::<Grant>();

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Log {
    pub(super) at: u64,
    pub(super) period: u64,
    /// The running total before the first grant. Totals wrap.
    pub(super) base: u64,
    pub(super) grants: VecDeque<Grant>,
    /// From this turn on, grants may have been joined to later ones.
    pub(super) joined_since: Option<NonZeroU64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Grant {
    pub(super) turn: u64,
    pub(super) total: u64,
}

impl Log {
    pub(super) fn idle_at(&self) -> u64 {
        self.grants.back().map_or(0, |last| last.turn.saturating_add(self.period))
    }

    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.grants.capacity() * size_of::<Grant>()
    }

    #[inline]
    pub(super) fn total_before(&self, index: usize) -> u64 {
        index.checked_sub(1).map_or(self.base, |previous| self.grants[previous].total)
    }

    /// The first index from `start` on at which `reached` holds. It is nearly always close to
    /// `start`, so the stride doubles from there, and the cost does not grow with the log.
    #[inline]
    pub(super) fn search(&self, start: usize, reached: impl Fn(&Grant) -> bool) -> usize {
        let (mut low, mut high, mut stride) = (start, start, 1);
        while self.grants.get(high).is_some_and(|grant| !reached(grant)) {
            (low, high, stride) = (high + 1, (high + stride).min(self.grants.len()), stride * 2);
        }
        while low < high {
            let middle = low.midpoint(high);
            if reached(&self.grants[middle]) { high = middle } else { low = middle + 1 }
        }
        low
    }

    /// How many grants at the front are `period` old or older.
    #[inline]
    pub(super) fn expired(&self, period: u64, now: u64) -> usize {
        self.search(0, |grant| grant.turn.saturating_add(period) > now)
    }

    #[inline]
    pub(super) fn drop_first(&mut self, count: usize) {
        if count > 0 {
            self.base = self.total_before(count);
            self.grants.drain(..count);
        }
    }

    /// A short copy that gives the same turns to the next `tokens` under a quota of `count`. The
    /// grants that it leaves out join later ones.
    pub(super) fn abridged(&self, count: u64, tokens: u64, now: u64) -> Self {
        let Some(last) = self.grants.back().filter(|_| self.grants.len() > COPIED_WHOLE) else {
            return self.clone();
        };
        let first_to_free = self.search(0, |grant| last.total.wrapping_sub(grant.total) < count);
        let first = first_to_free.max(self.expired(self.period, now).saturating_sub(1));
        let kept = usize::try_from(tokens).unwrap_or(usize::MAX).saturating_add(1);
        let front = self.grants.range(..self.grants.len() - 1).skip(first).take(kept);
        Self { grants: front.chain([last]).copied().collect(), ..*self }
    }

    /// Where the grant that was made for `turn` stands, if it is still there.
    pub(super) fn find(&self, turn: u64) -> Option<usize> {
        let index = self.grants.partition_point(|grant| grant.turn < turn);
        let was_joined = self.joined_since.is_some_and(|since| since.get() <= turn);
        (self.grants.get(index)?.turn == turn || was_joined).then_some(index)
    }

    /// Makes the log fit in half its room. Time is cut into cells, and the grants of a cell join
    /// its last. They then count for longer, so the window admits no more than before. Cells are
    /// powers of two, so however often this is done, a grant is late by less than one cell.
    pub(super) fn coarsen(&mut self, now: u64) {
        self.drop_first(self.expired(self.period, now));
        let room = (self.grants.capacity() / 2).max(SHORTEST);
        // Some room stays free, or the very next grant would undo this.
        let cells = room - room / 8;
        if self.grants.len() > cells {
            let (first, last) = (self.grants[0].turn, self.grants[self.grants.len() - 1].turn);
            let fits = |bits: &u32| (last >> bits) - (first >> bits) < cells as u64;
            let cell_bits = (0..u64::BITS).find(fits).unwrap_or(u64::BITS - 1);
            let grants = self.grants.make_contiguous();
            let in_cells = grants.chunk_by(|a, b| a.turn >> cell_bits == b.turn >> cell_bits);
            let mut coarse = VecDeque::with_capacity(room);
            coarse.extend(in_cells.filter_map(<[Grant]>::last));
            self.grants = coarse;
            self.joined_since = self.joined_since.or(NonZeroU64::new(first.max(1)));
        }
        self.grants.shrink_to(room);
    }
}
