//! Guava's bursty limiter: a request goes once the debt *before* it has drained to one second's
//! worth, whatever it costs itself.

use super::{
    budget::Standing,
    ledger::{Ledger, Mark},
    meter::Meter,
};
use crate::quota::{Pace, SECOND};

pub(super) struct PayLater {
    meter: Meter,
    converted: bool,
}

impl PayLater {
    #[inline]
    pub(super) fn open(stored: Option<Meter>, pace: Pace, now: u64) -> Self {
        let (meter, converted) = Meter::resume(stored, pace, pace.drained_in(SECOND), now);
        Self { meter, converted }
    }

    #[inline]
    pub(super) fn to_store(&self) -> Meter {
        self.meter.to_store(self.savings())
    }

    #[inline]
    fn savings(&self) -> u128 {
        self.meter.pace.drained_in(SECOND)
    }
}

impl Ledger for PayLater {
    #[inline]
    fn time(&self) -> u64 {
        self.meter.at
    }

    #[inline]
    fn was_converted(&self) -> bool {
        self.converted
    }

    #[inline]
    fn least_wait(&self, _cost: u64) -> Option<u64> {
        Some(0)
    }

    #[inline]
    fn wait(&self, _cost: u64) -> u64 {
        self.meter.time_until(self.savings())
    }

    #[inline]
    fn has_room_to_wait(&self, cost: u64) -> bool {
        self.meter.can_owe(cost)
    }

    #[inline]
    fn charge(&mut self, cost: u64, _wait: u64) -> Mark {
        self.meter.add(self.meter.pace.parts(cost))
    }

    fn overdraw(&mut self, cost: u64) -> Mark {
        self.meter.overdraw(cost)
    }

    fn rewind(&mut self, now: u64) {
        self.meter.at = now;
    }

    fn adopt(&mut self, standing: &Standing) {
        (self.meter.overrun, self.meter.excess) = (0, None);
        let pace = self.meter.pace;
        self.meter.owed = match standing.remaining {
            0 => self.savings() + pace.drained_in(standing.retry_after),
            left => {
                pace.drained_in(standing.reset_after).min(self.savings() - pace.parts(left - 1))
            }
        };
    }

    #[inline]
    fn refund(&mut self, cost: u64, kept: u64, mark: &Mark) -> bool {
        self.meter.refund(cost, kept, mark, self.savings())
    }

    #[inline]
    fn remaining(&self) -> u64 {
        let saved = self.savings().checked_sub(self.meter.owed);
        saved.map_or(0, |parts| self.meter.pace.whole_tokens(parts) + 1)
    }

    #[inline]
    fn reset_after(&self) -> u64 {
        self.meter.time_until(0)
    }
}
