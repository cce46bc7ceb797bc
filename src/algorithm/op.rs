//! What a step is asked to do.

use std::time::Duration;

use super::{budget::Standing, outcome::Receipt};
use crate::{
    clock::nanos,
    quota::{MAX_NANOS, Quota},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    /// Charges a request that may go now, or books its turn.
    Take,
    /// Charges a request that may go now, and is a `Check` for any other.
    TakeNow,
    /// Decides as `Take` would, but charges nothing.
    Check,
    Overdraw,
    /// Charges as much of the cost as remains, for requests that went earlier. Where a count ends at
    /// a set time, theirs ends after `lasts` nanoseconds.
    Fill {
        lasts: u64,
    },
    /// Makes the count agree with one that is kept elsewhere.
    Adopt(Standing),
    Refund(Receipt),
    Peek,
    Reset,
    /// Changes no count; asks whether the backend works.
    Probe,
}

/// How long a caller will wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Patience {
    pub(crate) nanos: u64,
    /// Waits only where the quota has a queue of its own.
    pub(crate) in_queue_only: bool,
}

impl Patience {
    pub(crate) const NONE: Self = Self { nanos: 0, in_queue_only: false };
    pub(crate) const ENDLESS: Self = Self { nanos: u64::MAX, in_queue_only: false };
    pub(crate) const IN_QUEUE: Self = Self { nanos: u64::MAX, in_queue_only: true };

    pub(crate) fn up_to(longest: Duration) -> Self {
        Self { nanos: nanos(longest), in_queue_only: false }
    }

    #[inline]
    pub(crate) fn under(self, quota: &Quota) -> u64 {
        if self.in_queue_only && !quota.has_queue() { 0 } else { self.nanos.min(MAX_NANOS - 1) }
    }
}

/// What an outcome has to hold. Each has all that those before it have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Wants {
    /// And the receipt of a turn that is booked ahead.
    Verdict,
    Receipt,
    Budget,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Step {
    pub(crate) op: Op,
    pub(crate) cost: u64,
    pub(crate) patience: Patience,
    pub(crate) wants: Wants,
}
