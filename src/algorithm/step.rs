//! The one step that every operation on a key goes through.

use std::time::Duration;

use super::{
    bucket::Bucket,
    budget::Budget,
    ledger::Ledger,
    log::Log,
    outcome::{Outcome, Receipt, Verdict},
    pay_later::PayLater,
    record::{Packed, Record},
    sliding::Sliding,
    state::State,
    warm_up::WarmUp,
    window::Counter,
};
use crate::{
    clock::{Now, nanos},
    quota::{Algorithm, Family, MAX_NANOS, Quota},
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Step {
    pub(crate) op: Op,
    pub(crate) cost: u64,
    pub(crate) patience: Patience,
    /// Asks for the budget, and makes a remote backend send the receipt.
    pub(crate) wants_details: bool,
}

impl Step {
    pub(crate) fn run(&self, quota: &Quota, state: &mut State, now: Now) -> Outcome {
        let mut outcome = Outcome::PASSED;
        self.run_into(&mut outcome, quota, state, now);
        outcome
    }

    /// An outcome is large and mostly empty, so it is quicker to fill one in than to return it.
    #[inline(always)]
    pub(crate) fn run_into(
        &self,
        outcome: &mut Outcome,
        quota: &Quota,
        state: &mut State,
        now: Now,
    ) {
        if matches!(self.op, Op::Reset) {
            *state = State::new();
        }
        if quota.is_closed() {
            *outcome = Outcome::closed(*quota);
            return;
        }
        let (pace, steady) = (quota.pace, now.steady);
        match quota.algorithm {
            Algorithm::Bucket { burst, queue } => {
                let mut bucket = Bucket::open(state.meter(quota), pace, burst, queue, steady);
                if self.run_on(&mut bucket, outcome, quota, steady) {
                    let meter = bucket.meter;
                    state.save(Packed::meter(quota.shape, &meter), || Record::Bucket(meter), now);
                }
            }
            Algorithm::PayLater => {
                let mut pay_later = PayLater::open(state.meter(quota), pace, steady);
                if self.run_on(&mut pay_later, outcome, quota, steady) {
                    let meter = pay_later.meter;
                    state.save(Packed::meter(quota.shape, &meter), || Record::PayLater(meter), now);
                }
            }
            Algorithm::Fixed | Algorithm::Calendar { .. } => {
                let offset = quota.algorithm.offset();
                let time = if offset.is_some() { now.wall } else { steady };
                let mut counter =
                    Counter::open(state.window(quota, offset), quota.rate, offset, time);
                if self.run_on(&mut counter, outcome, quota, time) {
                    let window = counter.window;
                    state.save(
                        Packed::window(quota.shape, &window),
                        || Record::Window(window),
                        now,
                    );
                }
            }
            Algorithm::WarmUp { period } => {
                let mut warm_up = WarmUp::open(state.warming(), pace, period, steady);
                if self.run_on(&mut warm_up, outcome, quota, steady) {
                    state.save(None, || Record::WarmUp(warm_up.warming), now);
                }
            }
            Algorithm::Sliding => self.run_on_log(outcome, quota, state, now),
        }
    }

    /// A log is too long to copy, so it is changed where it is.
    #[inline(never)]
    fn run_on_log(&self, outcome: &mut Outcome, quota: &Quota, state: &mut State, now: Now) {
        let mut new = None;
        let log = state.log_mut().unwrap_or_else(|| new.insert(Log::default()));
        let mut sliding = Sliding::open(log, quota.rate, now.steady);
        if self.run_on(&mut sliding, outcome, quota, now.steady) {
            sliding.save();
            match new {
                Some(log) => state.save(None, || Record::Log(log), now),
                None => state.tidy(Family::Sliding, now),
            }
        }
    }

    /// Says whether the ledger has to be saved.
    #[inline(always)]
    fn run_on(
        &self,
        ledger: &mut impl Ledger,
        outcome: &mut Outcome,
        quota: &Quota,
        now: u64,
    ) -> bool {
        let (cost, lag) = (self.cost, ledger.time() - now);
        // As the caller sees it, whose clock may be behind the key's time.
        let from_now =
            |wait: u64| if wait == 0 { 0 } else { wait.saturating_add(lag).min(MAX_NANOS) };
        *outcome = Outcome::PASSED;
        let is_changed = match &self.op {
            _ if cost == 0 => false,
            op @ (Op::Take | Op::TakeNow | Op::Check) => {
                let longest = self.patience.under(quota);
                if cost > Quota::MAX_COUNT
                    || ledger.least_wait(cost).is_none_or(|least| least > longest)
                {
                    outcome.verdict = Verdict::Never;
                    false
                } else {
                    let wait = ledger.wait(cost);
                    let reported = Duration::from_nanos(from_now(wait));
                    if wait == 0 || (from_now(wait) <= longest && ledger.has_room_to_wait(cost)) {
                        outcome.verdict = Verdict::Go(reported);
                        let charges = matches!((op, wait), (Op::Take, _) | (Op::TakeNow, 0));
                        if charges {
                            outcome.receipt = Some(Receipt::new(quota, ledger.charge(cost, wait)));
                        }
                        charges
                    } else {
                        outcome.verdict = Verdict::NotYet(reported);
                        // The wait was worked out at the new rate, so that rate holds from now on.
                        ledger.was_converted()
                    }
                }
            }
            Op::Overdraw => {
                ledger.overdraw(cost.min(Quota::MAX_COUNT));
                true
            }
            Op::Refund(receipt) => {
                receipt.holds_under(quota)
                    && !ledger.was_converted()
                    && ledger.refund(cost, &receipt.mark)
            }
            Op::Peek | Op::Reset | Op::Probe => false,
        };
        if self.wants_details {
            let remaining = ledger.remaining();
            outcome.budget = Some(Budget {
                quota: *quota,
                remaining,
                retry_after: if remaining > 0 { 0 } else { from_now(ledger.wait(1)) },
                reset_after: from_now(ledger.reset_after()),
            });
        }
        is_changed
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
        let step = Step { op: Op::Take, cost, patience, wants_details: false };
        step.run(self, state, Now::at(nanos(now))).verdict
    }
}
