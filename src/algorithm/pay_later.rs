//! Guava's bursty limiter: a request goes once the debt *before* it has drained to one second's
//! worth, whatever it costs itself.

use super::{Ledger, Receipt, State, meter::Meter, state::Record};
use crate::quota::{Quota, SECOND};

pub(super) struct PayLater<'a> {
    state: &'a mut State,
    meter: Meter,
    converted: bool,
}

impl PayLater<'_> {
    fn savings(&self) -> u128 {
        self.meter.pace.drained_in(SECOND)
    }
}

impl<'a> Ledger<'a> for PayLater<'a> {
    fn written_at(state: &State) -> u64 {
        if let Some(Record::PayLater(meter)) = state.record() { meter.at } else { 0 }
    }

    fn open(quota: &'a Quota, state: &'a mut State, now: u64) -> Self {
        let stored = match state.record() {
            Some(Record::PayLater(meter)) => Some(*meter),
            _ => None,
        };
        let (meter, converted) = Meter::resume(stored, quota.pace, now);
        Self { state, meter, converted }
    }

    fn was_converted(&self) -> bool {
        self.converted
    }

    fn least_wait(&self, _cost: u64) -> Option<u64> {
        Some(0)
    }

    fn wait(&self, _cost: u64) -> u64 {
        self.meter.time_until(self.savings())
    }

    fn has_room_to_wait(&self, cost: u64) -> bool {
        self.meter.can_owe(cost)
    }

    fn charge(&mut self, cost: u64, _wait: u64) -> Receipt {
        let receipt = self.meter.add(self.meter.pace.parts(cost));
        self.save();
        receipt
    }

    fn refund(&mut self, cost: u64, receipt: &Receipt) {
        if self.meter.refund(cost, receipt, self.savings()) {
            self.save();
        }
    }

    fn remaining(&self) -> u64 {
        let saved = self.savings().checked_sub(self.meter.owed);
        saved.map_or(0, |parts| self.meter.pace.whole_tokens(parts) + 1)
    }

    fn reset_after(&self) -> u64 {
        self.meter.time_until(0)
    }

    fn save(&mut self) {
        self.state.save(Record::PayLater(self.meter));
    }
}
