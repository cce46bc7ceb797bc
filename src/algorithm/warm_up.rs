//! Guava's warming-up limiter: a request goes once the one before it is paid for, and a cold key
//! pays more.
//!
//! *Warmth* is a time between zero and the warm-up period `W`. Each token adds its steady interval
//! to it, and idle time takes it away. A token costs three intervals at zero warmth, falling in a
//! straight line to one at `W/2`. The surcharge still to be paid at warmth `w` is the area under
//! that line, `(W − 2w)² / 2W`, and a request pays the difference between two such areas, so
//! rounding never adds up. At 25/s with `W` = 1 s, the first request moves `w` to 40 ms and costs
//! 40 + 500 − 423.2 = 116.8 ms.

use super::{Ledger, Receipt, State, meter::Meter, state::Record};
use crate::quota::{Algorithm, Quota};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Warming {
    pub(super) meter: Meter,
    pub(super) warmth: u64,
}

impl Warming {
    pub(super) fn idle_at(&self) -> u64 {
        self.meter.idle_at().saturating_add(self.warmth)
    }

    fn warmth_at(&self, now: u64) -> u64 {
        self.warmth.min(self.idle_at().saturating_sub(now))
    }

    fn add(&mut self, cost: u64, period: u64) -> Receipt {
        let (pace, before) = (self.meter.pace, self.warmth);
        self.warmth = before.saturating_add(pace.time_to_drain(pace.parts(cost))).min(period);
        let surcharge = unpaid(before, period) - unpaid(self.warmth, period);
        Receipt { warmth: before, ..self.meter.add(pace.parts(cost) + pace.drained_in(surcharge)) }
    }
}

fn unpaid(warmth: u64, period: u64) -> u64 {
    let cold = u128::from(period.saturating_sub(warmth.saturating_mul(2)));
    (cold * cold / u128::from(period) / 2) as u64
}

pub(super) struct WarmUp<'a> {
    state: &'a mut State,
    warming: Warming,
    converted: bool,
    period: u64,
}

impl<'a> Ledger<'a> for WarmUp<'a> {
    fn written_at(state: &State) -> u64 {
        if let Some(Record::WarmUp(warming)) = state.record() { warming.meter.at } else { 0 }
    }

    fn open(quota: &'a Quota, state: &'a mut State, now: u64) -> Self {
        let period = match quota.algorithm {
            Algorithm::WarmUp { period } => period,
            _ => quota.rate.period,
        };
        let stored = match state.record() {
            Some(Record::WarmUp(warming)) => Some(*warming),
            _ => None,
        };
        let (meter, converted) = Meter::resume(stored.map(|old| old.meter), quota.pace, now);
        let warmth = stored.map_or(0, |old| old.warmth_at(now).min(period));
        Self { state, warming: Warming { meter, warmth }, converted, period }
    }

    fn was_converted(&self) -> bool {
        self.converted
    }

    fn least_wait(&self, _cost: u64) -> Option<u64> {
        Some(0)
    }

    fn wait(&self, _cost: u64) -> u64 {
        self.reset_after()
    }

    fn has_room_to_wait(&self, cost: u64) -> bool {
        self.warming.meter.can_owe(cost)
    }

    fn charge(&mut self, cost: u64, _wait: u64) -> Receipt {
        let receipt = self.warming.add(cost, self.period);
        self.save();
        receipt
    }

    /// Each turn stands on the one before, so only the last can be taken back.
    fn refund(&mut self, cost: u64, receipt: &Receipt) {
        let current = self.warming.meter;
        let before = Warming { meter: current.before(receipt), warmth: receipt.warmth };
        let mut alone = before;
        alone.add(cost, self.period);
        if current.owed > 0 && current.owed == alone.meter.owed_at(current.at) {
            self.warming.meter.owed = before.meter.owed_at(current.at);
            self.warming.warmth = before.warmth_at(current.at);
            self.save();
        }
    }

    fn remaining(&self) -> u64 {
        u64::from(self.warming.meter.owed == 0)
    }

    fn reset_after(&self) -> u64 {
        self.warming.meter.time_until(0)
    }

    fn save(&mut self) {
        self.state.save(Record::WarmUp(self.warming));
    }
}
