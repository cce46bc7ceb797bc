//! The token bucket and the leaky bucket, which are one algorithm: a request goes once the debt,
//! its own cost included, has drained to `burst`, and may wait while it is within `queue` of that.

use super::{Ledger, Receipt, State, meter::Meter};
use crate::quota::{Algorithm, Quota};

pub(super) struct Bucket<'a> {
    state: &'a mut State,
    meter: Meter,
    converted: bool,
    burst: u64,
    queue: Option<u64>,
}

impl Bucket<'_> {
    #[inline(always)]
    fn capacity(&self) -> u128 {
        self.meter.pace.parts(self.burst)
    }

    #[inline(always)]
    fn owed_with(&self, cost: u64) -> u128 {
        self.meter.owed + self.meter.pace.parts(cost)
    }
}

impl<'a> Ledger<'a> for Bucket<'a> {
    #[inline(always)]
    fn written_at(state: &State) -> u64 {
        state.bucket_written_at()
    }

    #[inline(always)]
    fn open(quota: &'a Quota, state: &'a mut State, now: u64) -> Self {
        let (burst, queue) = match quota.algorithm {
            Algorithm::Bucket { burst, queue } => (burst, queue),
            _ => (quota.rate.count, None),
        };
        let (meter, converted) = state.resume_bucket(quota.pace, now);
        Self { state, meter, converted, burst, queue }
    }

    fn was_converted(&self) -> bool {
        self.converted
    }

    #[inline(always)]
    fn least_wait(&self, cost: u64) -> Option<u64> {
        if cost <= self.burst {
            return Some(0);
        }
        let (queued, pace) = (cost - self.burst, self.meter.pace);
        (queued <= self.queue?).then(|| pace.time_to_drain(pace.parts(queued)))
    }

    #[inline(always)]
    fn wait(&self, cost: u64) -> u64 {
        self.meter.pace.time_to_drain(self.owed_with(cost).saturating_sub(self.capacity()))
    }

    #[inline(always)]
    fn has_room_to_wait(&self, cost: u64) -> bool {
        match self.queue {
            Some(queue) => self.owed_with(cost) <= self.meter.pace.parts(self.burst + queue),
            None => self.meter.can_owe(cost),
        }
    }

    #[inline(always)]
    fn charge(&mut self, cost: u64, _wait: u64) -> Receipt {
        let receipt = self.meter.add(self.meter.pace.parts(cost));
        self.save();
        receipt
    }

    #[inline(always)]
    fn refund(&mut self, cost: u64, receipt: &Receipt) {
        if self.meter.refund(cost, receipt, self.capacity()) {
            self.save();
        }
    }

    #[inline(always)]
    fn remaining(&self) -> u64 {
        self.meter.pace.whole_tokens(self.capacity().saturating_sub(self.meter.owed))
    }

    #[inline(always)]
    fn reset_after(&self) -> u64 {
        self.meter.time_until(0)
    }

    #[inline(always)]
    fn save(&mut self) {
        self.state.save_bucket(self.meter);
    }
}
