//! Guava's warming-up limiter: a request goes once the one before it is paid for, and a cold key
//! pays more.
//!
//! *Warmth* is a time between zero and the warm-up period `W`. Each token adds its steady interval
//! to it, and idle time takes it away. A token costs three intervals at zero warmth, falling in a
//! straight line to one at `W/2`. The surcharge still to be paid at warmth `w` is the area under
//! that line, `(W − 2w)² / 2W`, and a request pays the difference between two such areas, so
//! rounding never adds up. At 25/s with `W` = 1 s, the first request moves `w` to 40 ms and costs
//! 40 + 500 − 423.2 = 116.8 ms.

use super::{
    budget::Standing,
    ledger::{Ledger, Mark},
    meter::Meter,
};
use crate::quota::Pace;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Warming {
    pub(super) meter: Meter,
    pub(super) warmth: u64,
}

impl Warming {
    #[inline(always)]
    pub(super) fn idle_at(&self) -> u64 {
        self.meter.idle_at().saturating_add(self.warmth)
    }

    #[inline(always)]
    fn warmth_at(&self, now: u64) -> u64 {
        self.warmth.min(self.idle_at().saturating_sub(now))
    }

    #[inline(always)]
    fn add(&mut self, cost: u64, period: u64) -> Mark {
        let (pace, before) = (self.meter.pace, self.warmth);
        self.warmth = before.saturating_add(pace.time_to_drain(pace.parts(cost))).min(period);
        let surcharge = unpaid(before, period) - unpaid(self.warmth, period);
        Mark { warmth: before, ..self.meter.add(pace.parts(cost) + pace.drained_in(surcharge)) }
    }
}

#[inline]
fn unpaid(warmth: u64, period: u64) -> u64 {
    // Most keys are cold or warm, and a division in 128 bits is slow.
    match u128::from(period.saturating_sub(warmth.saturating_mul(2))) {
        0 => 0,
        _ if warmth == 0 => period / 2,
        cold => (cold * cold / u128::from(period) / 2) as u64,
    }
}

pub(super) struct WarmUp {
    pub(super) warming: Warming,
    converted: bool,
    period: u64,
}

impl WarmUp {
    #[inline(always)]
    pub(super) fn open(stored: Option<Warming>, pace: Pace, period: u64, now: u64) -> Self {
        let (meter, converted) = Meter::resume(stored.map(|old| old.meter), pace, 0, now);
        let warmth = stored.map_or(0, |old| old.warmth_at(meter.at).min(period));
        Self { warming: Warming { meter, warmth }, converted, period }
    }
}

impl Ledger for WarmUp {
    #[inline(always)]
    fn time(&self) -> u64 {
        self.warming.meter.at
    }

    #[inline(always)]
    fn was_converted(&self) -> bool {
        self.converted
    }

    #[inline(always)]
    fn least_wait(&self, _cost: u64) -> Option<u64> {
        Some(0)
    }

    #[inline(always)]
    fn wait(&self, _cost: u64) -> u64 {
        self.reset_after()
    }

    #[inline(always)]
    fn has_room_to_wait(&self, cost: u64) -> bool {
        self.warming.meter.can_owe(cost)
    }

    #[inline(always)]
    fn charge(&mut self, cost: u64, _wait: u64) -> Mark {
        self.warming.add(cost, self.period)
    }

    fn rewind(&mut self, now: u64) {
        self.warming.meter.at = now;
    }

    fn adopt(&mut self, standing: &Standing) {
        let meter = &mut self.warming.meter;
        meter.owed = meter.pace.drained_in(standing.reset_after);
    }

    /// Each turn stands on the one before, so only the last can be taken back.
    #[inline(always)]
    fn refund(&mut self, cost: u64, kept: u64, mark: &Mark) -> bool {
        let current = self.warming.meter;
        let before = Warming { meter: current.before(mark), warmth: mark.warmth };
        let (mut alone, mut after) = (before, before);
        alone.add(cost + kept, self.period);
        let is_last = current.owed > 0 && current.owed == alone.meter.owed_at(current.at);
        if is_last {
            if kept > 0 {
                after.add(kept, self.period);
            }
            self.warming.meter.owed = after.meter.owed_at(current.at);
            self.warming.warmth = after.warmth_at(current.at);
        }
        is_last
    }

    #[inline(always)]
    fn remaining(&self) -> u64 {
        u64::from(self.warming.meter.owed == 0)
    }

    #[inline(always)]
    fn reset_after(&self) -> u64 {
        self.warming.meter.time_until(0)
    }
}
