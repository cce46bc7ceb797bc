//! The one step that every operation on a key goes through.

use std::time::Duration;

use super::{
    Budget, Ledger, State, bucket::Bucket, from_now, pay_later::PayLater, sliding::Sliding,
    warm_up::WarmUp, window::Counter,
};
use crate::{
    clock::nanos,
    quota::{Algorithm, MAX_NANOS, Pace, Quota},
};

/// What a step decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Go after this wait, which is often zero. The cost is charged.
    Go(Duration),
    /// Refused, and nothing is charged. The request would go after this long.
    NotYet(Duration),
    /// Refused for good: the quota is zero, or can never hold the cost.
    Never,
}

impl Verdict {
    pub(crate) const AT_ONCE: Self = Self::Go(Duration::ZERO);
}

/// A backend's answer to a [`RateRequest`](crate::backend::RateRequest), made by its `apply`.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub(crate) verdict: Verdict,
    /// There when asked for, when the quota is zero, and when a turn is booked ahead, which may
    /// have to be given back.
    pub(crate) details: Option<Details>,
}

impl Outcome {
    #[cfg(any(feature = "governor", feature = "redis"))]
    pub(crate) const PASSED: Self = Self { verdict: Verdict::AT_ONCE, details: None };

    /// What was decided.
    pub fn verdict(&self) -> Verdict {
        self.verdict
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Details {
    pub(crate) budget: Budget,
    pub(crate) receipt: Receipt,
    /// The backend holds a quota for this very key, and used it.
    pub(crate) quota_is_stored: bool,
}

/// What an algorithm needs to take a charge back. Each gives the fields its own meaning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Receipt {
    pub(crate) at: u64,
    pub(crate) owed: u128,
    pub(crate) warmth: u64,
}

/// The algorithm and the pace that gave a receipt. It is void under any other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Issuer {
    pub(crate) algorithm: &'static str,
    pub(crate) pace: Pace,
}

impl Issuer {
    pub(crate) fn of(quota: &Quota) -> Self {
        Self { algorithm: quota.algorithm.name(), pace: quota.pace }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Take,
    /// Decides as `Take` would, but charges nothing.
    Check,
    Overdraw,
    Refund(Receipt, Issuer),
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

#[derive(Clone, Copy, Debug)]
pub(crate) struct Step<'a> {
    pub(crate) quota: &'a Quota,
    pub(crate) op: Op,
    pub(crate) cost: u64,
    pub(crate) patience: Patience,
    pub(crate) wants_details: bool,
}

impl Step<'_> {
    pub(crate) fn run(&self, state: &mut State, now: u64) -> Outcome {
        if matches!(self.op, Op::Reset) {
            *state = State::new();
        }
        if self.quota.is_closed() {
            return self.with_details(
                Verdict::Never,
                Budget::closed(*self.quota),
                Receipt::default(),
            );
        }
        match self.quota.algorithm {
            Algorithm::Bucket { .. } => self.run_on::<Bucket>(self.quota, state, now),
            Algorithm::PayLater => self.run_on::<PayLater>(self.quota, state, now),
            Algorithm::WarmUp { .. } => self.run_on::<WarmUp>(self.quota, state, now),
            Algorithm::Sliding => self.run_on::<Sliding>(self.quota, state, now),
            Algorithm::Fixed | Algorithm::Calendar { .. } => {
                self.run_on::<Counter>(self.quota, state, now)
            }
        }
    }

    fn run_on<'a, L: Ledger<'a>>(
        &self,
        quota: &'a Quota,
        state: &'a mut State,
        now: u64,
    ) -> Outcome {
        // After a clock steps back, the key's time stands still until the clock catches up.
        let lag = L::written_at(state).saturating_sub(now);
        let mut ledger = L::open(quota, state, now + lag);
        let mut receipt = Receipt::default();
        let mut verdict = Verdict::AT_ONCE;
        match &self.op {
            _ if self.cost == 0 => {}
            Op::Take | Op::Check => {
                let longest = self.patience.under(quota);
                let fits = self.cost <= Quota::MAX_COUNT
                    && ledger.least_wait(self.cost).is_some_and(|least| least <= longest);
                let wait = if fits { ledger.wait(self.cost) } else { 0 };
                if !fits {
                    verdict = Verdict::Never;
                } else if wait == 0
                    || (from_now(wait, lag) <= longest && ledger.has_room_to_wait(self.cost))
                {
                    if matches!(self.op, Op::Take) {
                        receipt = ledger.charge(self.cost, wait);
                    }
                    verdict = Verdict::Go(Duration::from_nanos(from_now(wait, lag)));
                } else {
                    // The wait was worked out at the new rate, so that rate holds from now on.
                    if ledger.was_converted() {
                        ledger.save();
                    }
                    verdict = Verdict::NotYet(Duration::from_nanos(from_now(wait, lag)));
                }
            }
            Op::Overdraw => ledger.overdraw(self.cost.min(Quota::MAX_COUNT)),
            Op::Refund(receipt, issuer)
                if *issuer == Issuer::of(quota) && !ledger.was_converted() =>
            {
                ledger.refund(self.cost, receipt)
            }
            Op::Refund(..) | Op::Peek | Op::Reset | Op::Probe => {}
        }
        if !self.wants_details && !matches!(verdict, Verdict::Go(wait) if !wait.is_zero()) {
            return Outcome { verdict, details: None };
        }
        self.with_details(verdict, ledger.budget(quota, lag), receipt)
    }

    #[inline]
    fn with_details(&self, verdict: Verdict, budget: Budget, receipt: Receipt) -> Outcome {
        Outcome { verdict, details: Some(Details { budget, receipt, quota_is_stored: false }) }
    }
}

impl Quota {
    /// Decides one request against one key's `state`, and charges it if it may go within
    /// `longest_wait`. `now` is the time since the Unix epoch. No clock is read and nothing
    /// sleeps, so this suits simulations; a [`RateLimiter`](crate::RateLimiter) does the rest.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_weir::{Rate, backend::{State, Verdict}};
    ///
    /// let (quota, mut state) = (Rate::per_second(2).queue(1), State::new());
    /// let mut ask = || quota.step(&mut state, Duration::ZERO, 1, Duration::MAX);
    /// assert_eq!(ask(), Verdict::Go(Duration::ZERO));
    /// assert_eq!(ask(), Verdict::Go(Duration::from_millis(500)));
    /// assert_eq!(ask(), Verdict::NotYet(Duration::from_secs(1)));
    /// ```
    pub fn step(
        &self,
        state: &mut State,
        now: Duration,
        cost: u64,
        longest_wait: Duration,
    ) -> Verdict {
        let patience = Patience::up_to(longest_wait);
        let step = Step { quota: self, op: Op::Take, cost, patience, wants_details: false };
        step.run(state, nanos(now)).verdict
    }
}
