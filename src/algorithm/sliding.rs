//! The sliding window: a log of grants, each of which counts for exactly one period.
//!
//! Every grant carries the running total, so "how much is in the window" is a subtraction and
//! "when will there be room" is a search. The log is never scanned.

use std::collections::VecDeque;

use super::{Ledger, MAX_OWED, Receipt, State, state::Record};
use crate::quota::Quota;

/// Beyond this many, a grant joins the last one and takes it along to its own time. That refuses
/// a little too much, and bounds a key's memory whatever the count.
const MAX_GRANTS: usize = 1_000_000;

/// A refund rewrites the totals after its grant, so it reaches back no further than this.
const REFUND_REACH: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Log {
    pub(super) at: u64,
    pub(super) period: u64,
    /// The running total before the first grant. Totals wrap.
    pub(super) base: u64,
    pub(super) grants: VecDeque<Grant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Grant {
    pub(super) turn: u64,
    pub(super) total: u64,
}

static EMPTY: Log = Log { at: 0, period: 0, base: 0, grants: VecDeque::new() };

impl Log {
    pub(super) fn idle_at(&self) -> u64 {
        self.grants.back().map_or(0, |last| last.turn.saturating_add(self.period))
    }

    fn total_before(&self, index: usize) -> u64 {
        index.checked_sub(1).map_or(self.base, |previous| self.grants[previous].total)
    }

    /// The first index from `start` on at which `reached` holds. It is nearly always close to
    /// `start`, so the stride doubles from there, and the cost does not grow with the log.
    fn search(&self, start: usize, reached: impl Fn(&Grant) -> bool) -> usize {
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
}

pub(super) struct Sliding<'a> {
    state: &'a mut State,
    now: u64,
    count: u64,
    period: u64,
    /// How many grants at the front of the log no longer count.
    expired: usize,
}

impl Sliding<'_> {
    fn log(&self) -> &Log {
        match self.state.record() {
            Some(Record::Log(log)) => log,
            _ => &EMPTY,
        }
    }

    fn used(&self) -> u64 {
        let log = self.log();
        log.total_before(log.grants.len()).wrapping_sub(log.total_before(self.expired))
    }

    fn last_turn(&self) -> Option<u64> {
        let grants = &self.log().grants;
        grants.back().filter(|_| self.expired < grants.len()).map(|last| last.turn)
    }

    /// Drops what has expired, and hands out the log for more changes.
    fn saved(&mut self) -> &mut Log {
        let log = self.state.log_mut();
        log.base = log.total_before(self.expired);
        log.grants.drain(..std::mem::take(&mut self.expired));
        if log.grants.capacity() > 4 * (log.grants.len() + 4) {
            log.grants.shrink_to(2 * log.grants.len());
        }
        (log.at, log.period) = (self.now, self.period);
        log
    }
}

impl<'a> Ledger<'a> for Sliding<'a> {
    fn written_at(state: &State) -> u64 {
        if let Some(Record::Log(log)) = state.record() { log.at } else { 0 }
    }

    fn open(quota: &'a Quota, state: &'a mut State, now: u64) -> Self {
        let (count, period) = (quota.rate.count, quota.rate.period);
        let mut sliding = Self { state, now, count, period, expired: 0 };
        let log = sliding.log();
        // A longer period does not bring back what had expired under the old one.
        let counts_for = period.min(log.period);
        sliding.expired = log.search(0, |grant| grant.turn.saturating_add(counts_for) > now);
        sliding
    }

    fn was_converted(&self) -> bool {
        self.last_turn().is_some() && self.log().period != self.period
    }

    fn least_wait(&self, cost: u64) -> Option<u64> {
        (cost <= self.count).then_some(0)
    }

    fn wait(&self, cost: u64) -> u64 {
        let log = self.log();
        let mut turn = self.last_turn().unwrap_or(0);
        let excess = self.used().saturating_add(cost).saturating_sub(self.count);
        if excess > 0 {
            let base = log.total_before(self.expired);
            let index = log.search(self.expired, |grant| grant.total.wrapping_sub(base) >= excess);
            let leaves = log.grants.get(index).map(|grant| grant.turn.saturating_add(self.period));
            turn = turn.max(leaves.unwrap_or(0));
        }
        turn.saturating_sub(self.now)
    }

    fn has_room_to_wait(&self, cost: u64) -> bool {
        self.used().saturating_add(cost) <= MAX_OWED
    }

    fn charge(&mut self, cost: u64, wait: u64) -> Receipt {
        let turn = self.now.saturating_add(wait).max(self.last_turn().unwrap_or(0));
        let cost = cost.min(MAX_OWED.saturating_sub(self.used()));
        let log = self.saved();
        let grant = Grant { turn, total: log.total_before(log.grants.len()).wrapping_add(cost) };
        let is_full = log.grants.len() >= MAX_GRANTS;
        match log.grants.back_mut() {
            Some(last) if last.turn == turn || is_full => *last = grant,
            _ => log.grants.push_back(grant),
        }
        Receipt { at: turn, ..Receipt::default() }
    }

    fn refund(&mut self, cost: u64, receipt: &Receipt) {
        if self.last_turn().is_none_or(|last| last > receipt.at.max(self.now)) {
            return;
        }
        let within_reach = self.log().grants.range(self.expired..).rev().take(REFUND_REACH);
        let mut since = within_reach.take_while(|grant| grant.turn >= receipt.at);
        let Some(from_end) = since.position(|grant| grant.turn == receipt.at) else { return };
        let log = self.saved();
        let index = log.grants.len() - 1 - from_end;
        let granted = log.grants[index].total.wrapping_sub(log.total_before(index));
        for grant in log.grants.range_mut(index..) {
            grant.total = grant.total.wrapping_sub(cost.min(granted));
        }
        if granted <= cost {
            log.grants.remove(index);
        }
    }

    fn remaining(&self) -> u64 {
        let nobody_waits = self.last_turn().is_none_or(|last| last <= self.now);
        if nobody_waits { self.count.saturating_sub(self.used()) } else { 0 }
    }

    fn reset_after(&self) -> u64 {
        self.last_turn().map_or(0, |last| last.saturating_add(self.period).saturating_sub(self.now))
    }

    fn save(&mut self) {
        self.saved();
    }
}
