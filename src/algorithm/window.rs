//! The fixed window and the calendar window: one counter, which differ in where a window opens.
//!
//! Only the last window that holds a booking is kept. Once a request waits for a later window,
//! those behind it wait too, so that small costs cannot overtake a large one for ever.

use super::{Ledger, MAX_OWED, Receipt, State, state::Record};
use crate::quota::{Algorithm, Quota};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Window {
    pub(super) at: u64,
    pub(super) opens: u64,
    pub(super) period: u64,
    /// Of a calendar window.
    pub(super) offset: Option<u64>,
    pub(super) used: u64,
    /// What the window before holds, for when every booking in this one is cancelled.
    pub(super) used_before: u64,
}

impl Window {
    pub(super) fn closes(&self) -> u64 {
        self.opens.saturating_add(self.period)
    }

    /// The start of the window that a request at `time` would open.
    fn start_for(&self, time: u64) -> u64 {
        let into_window = |offset| (time % self.period + self.period - offset) % self.period;
        time.saturating_sub(self.offset.map_or(0, into_window))
    }
}

pub(super) struct Counter<'a> {
    state: &'a mut State,
    window: Window,
    converted: bool,
    count: u64,
}

impl Counter<'_> {
    fn fits(&self, cost: u64) -> bool {
        self.window.used + cost <= self.count
    }
}

impl<'a> Ledger<'a> for Counter<'a> {
    fn written_at(state: &State) -> u64 {
        if let Some(Record::Window(window)) = state.record() { window.at } else { 0 }
    }

    fn open(quota: &'a Quota, state: &'a mut State, now: u64) -> Self {
        let offset = match quota.algorithm {
            Algorithm::Calendar { offset } => Some(offset),
            _ => None,
        };
        let period = quota.rate.period;
        let mut window = Window { at: now, opens: now, period, offset, used: 0, used_before: 0 };
        let mut converted = false;
        if let Some(Record::Window(old)) = state.record()
            && old.offset.is_some() == offset.is_some()
            && old.used > 0
            && old.closes() > now
        {
            converted = (old.period, old.offset) != (period, offset);
            let realigned = converted && offset.is_some();
            let opens = if realigned { window.start_for(old.opens.max(now)) } else { old.opens };
            if opens.saturating_add(period) > now {
                window = Window { opens, used: old.used, used_before: old.used_before, ..window };
            }
        }
        if window.used == 0 {
            window.opens = window.start_for(now);
        }
        Self { state, window, converted, count: quota.rate.count }
    }

    fn was_converted(&self) -> bool {
        self.converted
    }

    fn least_wait(&self, cost: u64) -> Option<u64> {
        (cost <= self.count).then_some(0)
    }

    fn wait(&self, cost: u64) -> u64 {
        let turn = if self.fits(cost) { self.window.opens } else { self.window.closes() };
        turn.saturating_sub(self.window.at)
    }

    fn has_room_to_wait(&self, _cost: u64) -> bool {
        true
    }

    fn charge(&mut self, cost: u64, _wait: u64) -> Receipt {
        if !self.fits(cost) {
            let full = self.window;
            self.window = Window { opens: full.closes(), used: 0, used_before: full.used, ..full };
        }
        self.overdraw(cost);
        Receipt { at: self.window.opens, ..Receipt::default() }
    }

    fn overdraw(&mut self, cost: u64) {
        self.window.used = (self.window.used + cost).min(MAX_OWED);
        self.save();
    }

    fn refund(&mut self, cost: u64, receipt: &Receipt) {
        let window = &mut self.window;
        if window.opens != receipt.at || window.used == 0 {
            return;
        }
        window.used = window.used.saturating_sub(cost);
        if window.used == 0 && window.opens > window.at {
            window.opens = window.opens.saturating_sub(window.period);
            window.used = window.used_before;
            // The window before that one is forgotten, so it has to pass for full.
            window.used_before = self.count;
        }
        self.save();
    }

    fn remaining(&self) -> u64 {
        let is_open = self.window.opens <= self.window.at;
        if is_open { self.count.saturating_sub(self.window.used) } else { 0 }
    }

    fn reset_after(&self) -> u64 {
        if self.window.used == 0 { 0 } else { self.window.closes().saturating_sub(self.window.at) }
    }

    fn save(&mut self) {
        self.state.save(Record::Window(self.window));
    }
}
