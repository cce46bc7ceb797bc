//! The token bucket and the leaky bucket, which are one algorithm: a request goes once the debt,
//! its own cost included, has drained to `burst`, and may wait while it is within `queue` of that.

use super::{Budget, Ledger, Receipt, State, meter::Meter};
use crate::quota::{Algorithm, Quota};

impl State {
    /// The commonest step of all, in 64 bits: a known key's bucket has room for `cost` now. It
    /// charges that and gives what is then owed. `None` has changed nothing, and calls for the
    /// full step, which decides the same wherever this one decides.
    #[inline(always)]
    pub(crate) fn take_from_bucket(&mut self, quota: &Quota, cost: u64, now: u64) -> Option<Owed> {
        let (Algorithm::Bucket { burst, .. }, pace) = (quota.algorithm, &quota.pace) else {
            return None;
        };
        let (at, owed) = self.small_bucket_mut(pace)?;
        let drained = now.saturating_sub(*at).saturating_mul(pace.tokens);
        let with_cost = owed.saturating_sub(drained).checked_add(cost.checked_mul(pace.nanos)?)?;
        if cost == 0 || u128::from(with_cost) > pace.parts(burst) {
            return None;
        }
        (*at, *owed) = (now.max(*at), with_cost);
        Some(Owed { parts: with_cost, lag: *at - now })
    }
}

/// What [`State::take_from_bucket`] left behind.
#[derive(Clone, Copy)]
pub(crate) struct Owed {
    parts: u64,
    lag: u64,
}

impl Owed {
    #[inline]
    pub(crate) fn budget(self, quota: &Quota) -> Budget {
        let meter = Meter { at: 0, owed: self.parts.into(), pace: quota.pace };
        Bucket::over(quota, &mut State::new(), (meter, false)).budget(quota, self.lag)
    }
}

pub(super) struct Bucket<'a> {
    state: &'a mut State,
    meter: Meter,
    converted: bool,
    burst: u64,
    queue: Option<u64>,
}

impl<'a> Bucket<'a> {
    #[inline]
    fn over(quota: &Quota, state: &'a mut State, (meter, converted): (Meter, bool)) -> Self {
        let (burst, queue) = match quota.algorithm {
            Algorithm::Bucket { burst, queue } => (burst, queue),
            _ => (quota.rate.count, None),
        };
        Self { state, meter, converted, burst, queue }
    }

    #[inline]
    fn capacity(&self) -> u128 {
        self.meter.pace.parts(self.burst)
    }

    #[inline]
    fn owed_with(&self, cost: u64) -> u128 {
        self.meter.owed + self.meter.pace.parts(cost)
    }
}

impl<'a> Ledger<'a> for Bucket<'a> {
    #[inline]
    fn written_at(state: &State) -> u64 {
        state.bucket().map_or(0, |meter| meter.at)
    }

    #[inline]
    fn open(quota: &'a Quota, state: &'a mut State, now: u64) -> Self {
        let resumed = Meter::resume(state.bucket(), quota.pace, now);
        Self::over(quota, state, resumed)
    }

    fn was_converted(&self) -> bool {
        self.converted
    }

    #[inline]
    fn least_wait(&self, cost: u64) -> Option<u64> {
        if cost <= self.burst {
            return Some(0);
        }
        let (queued, pace) = (cost - self.burst, self.meter.pace);
        (queued <= self.queue?).then(|| pace.time_to_drain(pace.parts(queued)))
    }

    #[inline]
    fn wait(&self, cost: u64) -> u64 {
        self.meter.pace.time_to_drain(self.owed_with(cost).saturating_sub(self.capacity()))
    }

    #[inline]
    fn has_room_to_wait(&self, cost: u64) -> bool {
        match self.queue {
            Some(queue) => self.owed_with(cost) <= self.meter.pace.parts(self.burst + queue),
            None => self.meter.can_owe(cost),
        }
    }

    #[inline]
    fn charge(&mut self, cost: u64, _wait: u64) -> Receipt {
        let receipt = self.meter.add(self.meter.pace.parts(cost));
        self.save();
        receipt
    }

    #[inline]
    fn refund(&mut self, cost: u64, receipt: &Receipt) {
        if self.meter.refund(cost, receipt, self.capacity()) {
            self.save();
        }
    }

    #[inline]
    fn remaining(&self) -> u64 {
        self.meter.pace.whole_tokens(self.capacity().saturating_sub(self.meter.owed))
    }

    #[inline]
    fn reset_after(&self) -> u64 {
        self.meter.time_until(0)
    }

    #[inline]
    fn save(&mut self) {
        self.state.save_bucket(self.meter);
    }
}
