//! A debt that drains at a steady rate: what the bucket, pay-later and warm-up have in common.
//!
//! The naive bucket adds `elapsed × rate` tokens as a float, or rounds the gap between tokens to
//! whole nanoseconds. Both drift: 600 million a second would become 500 million or a billion. Here
//! the debt is a whole number of parts (see [`Pace`]). At 3 a second a token is 10⁹ parts and a
//! nanosecond drains 3, so after 1,000 seconds exactly 3,000 tokens have drained.

use super::ledger::{MAX_OWED, Mark};
use crate::quota::Pace;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Meter {
    pub(super) at: u64,
    /// In parts of `pace`.
    pub(super) owed: u128,
    pub(super) pace: Pace,
}

impl Meter {
    /// `stored` as it stands at `now` or at its own later time, and whether it had to be converted
    /// to `pace`.
    #[inline(always)]
    pub(super) fn resume(stored: Option<Self>, pace: Pace, now: u64) -> (Self, bool) {
        let Some(stored) = stored else {
            return (Self { at: now, owed: 0, pace }, false);
        };
        let now = now.max(stored.at);
        let owed = stored.owed_at(now);
        if stored.pace == pace || owed == 0 {
            return (Self { at: now, owed, pace }, false);
        }
        (Self { at: now, owed: convert(owed, stored.pace.nanos, pace.nanos), pace }, true)
    }

    #[inline(always)]
    pub(super) fn owed_at(&self, now: u64) -> u128 {
        self.owed.saturating_sub(self.pace.drained_in(now.saturating_sub(self.at)))
    }

    #[inline(always)]
    pub(super) fn add(&mut self, parts: u128) -> Mark {
        let before = Mark { at: self.at, owed: self.owed, warmth: 0 };
        self.owed = (self.owed + parts).min(self.pace.parts(MAX_OWED));
        before
    }

    /// How long until no more than `parts` are owed.
    #[inline(always)]
    pub(super) fn time_until(&self, parts: u128) -> u64 {
        self.pace.time_to_drain(self.owed.saturating_sub(parts))
    }

    #[inline(always)]
    pub(super) fn can_owe(&self, cost: u64) -> bool {
        self.owed + self.pace.parts(cost) <= self.pace.parts(MAX_OWED)
    }

    #[inline(always)]
    pub(super) fn idle_at(&self) -> u64 {
        self.at.saturating_add(self.time_until(0))
    }

    /// The meter as it stood just before the charge that gave `mark`.
    #[inline(always)]
    pub(super) fn before(&self, mark: &Mark) -> Self {
        Self { at: mark.at, owed: mark.owed, pace: self.pace }
    }

    /// Takes back as much of `cost` as has not drained anyway. Owing more than `without_waiting`
    /// means that somebody may be waiting; if they booked later, their turn stands on this one.
    #[inline(always)]
    pub(super) fn refund(
        &mut self,
        cost: u64,
        kept: u64,
        mark: &Mark,
        without_waiting: u128,
    ) -> bool {
        let mut alone = self.before(mark);
        alone.add(self.pace.parts(cost + kept));
        let owed_alone = alone.owed_at(self.at);
        if self.owed > owed_alone && self.owed > without_waiting {
            return false;
        }
        let back = self.pace.parts(cost).min(owed_alone).min(self.owed);
        self.owed -= back;
        back > 0
    }
}

/// The same number of tokens in parts of another size, rounded up.
#[cold]
fn convert(owed: u128, from: u64, to: u64) -> u128 {
    let (from, to) = (u128::from(from), u128::from(to));
    owed / from * to + (owed % from * to).div_ceil(from)
}
