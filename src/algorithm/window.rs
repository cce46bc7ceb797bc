//! The fixed window and the calendar window: one counter, which differ in where a window opens.
//!
//! Only the last window that holds a booking is kept. Once a request waits for a later window,
//! those behind it wait too, so that small costs cannot overtake a large one for ever.

use super::{
    budget::Standing,
    ledger::{Ledger, MAX_OWED, Mark},
};
use crate::quota::Rate;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Window {
    /// When it was written. That, and `used_before`, matter only while the window is still to open.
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
    #[inline]
    pub(super) fn open_since(opens: u64, used: u64, period: u64, offset: Option<u64>) -> Self {
        Self { at: opens, opens, period, offset, used, used_before: 0 }
    }

    #[inline]
    pub(super) fn is_open(&self) -> bool {
        self.opens <= self.at
    }

    #[inline(always)]
    pub(super) fn idle_at(&self) -> u64 {
        if self.used == 0 { 0 } else { self.closes() }
    }

    #[inline]
    fn closes(&self) -> u64 {
        self.opens.saturating_add(self.period)
    }

    /// The start of the window that a request at `time` would open.
    #[inline(always)]
    fn start_for(&self, time: u64) -> u64 {
        let into_window = |offset| (time % self.period + self.period - offset) % self.period;
        time.saturating_sub(self.offset.map_or(0, into_window))
    }
}

pub(super) struct Counter {
    pub(super) window: Window,
    converted: bool,
    count: u64,
}

impl Counter {
    #[inline(always)]
    pub(super) fn open(stored: Option<Window>, rate: Rate, offset: Option<u64>, now: u64) -> Self {
        let Rate { count, period } = rate;
        // Within an open window, a clock that steps back changes no count.
        let now = stored.map_or(now, |old| now.max(old.at.min(old.opens)));
        let mut window = Window::open_since(now, 0, period, offset);
        let mut converted = false;
        if let Some(old) = stored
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
        Self { window, converted, count }
    }

    #[inline(always)]
    fn fits(&self, cost: u64) -> bool {
        self.window.used + cost <= self.count
    }
}

impl Ledger for Counter {
    #[inline(always)]
    fn time(&self) -> u64 {
        self.window.at
    }

    #[inline(always)]
    fn was_converted(&self) -> bool {
        self.converted
    }

    #[inline(always)]
    fn least_wait(&self, cost: u64) -> Option<u64> {
        (cost <= self.count).then_some(0)
    }

    #[inline(always)]
    fn wait(&self, cost: u64) -> u64 {
        let turn = if self.fits(cost) { self.window.opens } else { self.window.closes() };
        turn.saturating_sub(self.window.at)
    }

    #[inline(always)]
    fn has_room_to_wait(&self, _cost: u64) -> bool {
        true
    }

    #[inline(always)]
    fn charge(&mut self, cost: u64, _wait: u64) -> Mark {
        if !self.fits(cost) {
            let full = self.window;
            self.window = Window { opens: full.closes(), used: 0, used_before: full.used, ..full };
        }
        self.overdraw(cost);
        Mark { at: self.window.opens, ..Mark::default() }
    }

    #[inline(always)]
    fn overdraw(&mut self, cost: u64) {
        self.window.used = (self.window.used + cost).min(MAX_OWED);
    }

    fn backdate(&mut self, cost: u64, lasts: u64) {
        let window = &mut self.window;
        if window.used == 0 && window.offset.is_none() {
            window.opens = window.at.saturating_sub(window.period.saturating_sub(lasts));
        }
        self.overdraw(cost);
    }

    fn adopt(&mut self, standing: &Standing) {
        let window = &mut self.window;
        if standing.reset_after == 0 {
            (window.opens, window.used) = (window.start_for(window.at), 0);
            return;
        }
        window.opens = window.at.saturating_add(standing.reset_after).saturating_sub(window.period);
        (window.used, window.used_before) = match window.is_open() {
            true => (self.count - standing.remaining, 0),
            // How much of a window that is still to open is booked is not known.
            false => (self.count, self.count),
        };
    }

    #[inline(always)]
    fn refund(&mut self, cost: u64, mark: &Mark) -> bool {
        let window = &mut self.window;
        if window.opens != mark.at || window.used == 0 {
            return false;
        }
        window.used = window.used.saturating_sub(cost);
        if window.used == 0 && !window.is_open() {
            window.opens = window.opens.saturating_sub(window.period);
            window.used = window.used_before;
            // The window before that one is forgotten, so it has to pass for full.
            window.used_before = self.count;
        }
        true
    }

    #[inline(always)]
    fn remaining(&self) -> u64 {
        if self.window.is_open() { self.count.saturating_sub(self.window.used) } else { 0 }
    }

    #[inline(always)]
    fn reset_after(&self) -> u64 {
        self.window.idle_at().saturating_sub(self.window.at)
    }
}
