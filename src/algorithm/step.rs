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
    short_cut::{self, Found},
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

impl Step {
    pub(crate) fn run(&self, quota: &Quota, state: &mut State, now: Now) -> Outcome {
        let mut outcome = Outcome::PASSED;
        if self.run_short(&mut outcome, quota, state, now).is_none() {
            self.run_in_full(&mut outcome, quota, state, now);
        }
        outcome
    }

    /// Takes the [short cut](short_cut) if it can, and then gives the verdict too.
    #[inline(always)]
    pub(crate) fn run_short(
        &self,
        outcome: &mut Outcome,
        quota: &Quota,
        state: &mut State,
        now: Now,
    ) -> Option<Verdict> {
        let is_request = matches!(self.op, Op::Take | Op::TakeNow | Op::Check) && self.cost > 0;
        if !is_request || self.wants == Wants::Budget {
            return None;
        }
        let mark = if let Some(packed) = state.packed_mut(quota) {
            match short_cut::look(*packed, quota, self.cost, now)? {
                Found::Room(..) if matches!(self.op, Op::Check) => None,
                Found::Room(charged, mark) => {
                    *packed = charged;
                    Some(mark)
                }
                Found::Wait(wait) if wait > self.patience.under(quota) => {
                    outcome.verdict = Verdict::NotYet(Duration::from_nanos(wait.min(MAX_NANOS)));
                    return Some(outcome.verdict);
                }
                Found::Wait(_) => return None,
            }
        } else if !matches!(self.op, Op::Check) {
            Some(short_cut::take(state.lone_record_mut()?, quota, self.cost, now.steady)?)
        } else {
            return None;
        };
        if self.wants == Wants::Receipt {
            outcome.receipt = mark.map(|mark| Receipt::new(quota, mark));
        }
        outcome.verdict = Verdict::AT_ONCE;
        Some(outcome.verdict)
    }

    /// An outcome is large and mostly empty, so it is quicker to fill one in than to return it.
    /// Each algorithm has a function of its own, which keeps its numbers in registers.
    #[inline(always)]
    pub(crate) fn run_in_full(
        &self,
        outcome: &mut Outcome,
        quota: &Quota,
        state: &mut State,
        now: Now,
    ) {
        *outcome = Outcome::bare(Verdict::AT_ONCE);
        if matches!(self.op, Op::Reset) {
            *state = State::new();
        }
        match quota.algorithm {
            _ if quota.is_closed() => *outcome = Outcome::closed(*quota),
            Algorithm::Bucket { burst, queue } => {
                self.on_bucket(burst, queue, outcome, quota, state, now)
            }
            Algorithm::PayLater => self.on_pay_later(outcome, quota, state, now),
            Algorithm::Fixed | Algorithm::Calendar { .. } => {
                self.on_window(outcome, quota, state, now)
            }
            Algorithm::WarmUp { period } => self.on_warm_up(period, outcome, quota, state, now),
            Algorithm::Sliding => self.on_log(outcome, quota, state, now),
        }
    }

    #[inline(never)]
    fn on_bucket(
        &self,
        burst: u64,
        queue: Option<u64>,
        outcome: &mut Outcome,
        quota: &Quota,
        state: &mut State,
        now: Now,
    ) {
        let mut bucket = Bucket::open(state.meter(quota), quota.pace, burst, queue, now.steady);
        if self.run_on(&mut bucket, outcome, quota, now.steady) {
            let meter = bucket.meter;
            state.save(Packed::meter(quota.shape, &meter), || Record::Bucket(meter), now);
        }
    }

    #[inline(never)]
    fn on_pay_later(&self, outcome: &mut Outcome, quota: &Quota, state: &mut State, now: Now) {
        let mut pay_later = PayLater::open(state.meter(quota), quota.pace, now.steady);
        if self.run_on(&mut pay_later, outcome, quota, now.steady) {
            let meter = pay_later.meter;
            state.save(Packed::meter(quota.shape, &meter), || Record::PayLater(meter), now);
        }
    }

    #[inline(never)]
    fn on_window(&self, outcome: &mut Outcome, quota: &Quota, state: &mut State, now: Now) {
        let offset = quota.algorithm.offset();
        let time = if offset.is_some() { now.wall } else { now.steady };
        let mut counter = Counter::open(state.window(quota, offset), quota.rate, offset, time);
        if self.run_on(&mut counter, outcome, quota, time) {
            let window = counter.window;
            state.save(Packed::window(quota.shape, &window), || Record::Window(window), now);
        }
    }

    #[inline(never)]
    fn on_warm_up(
        &self,
        period: u64,
        outcome: &mut Outcome,
        quota: &Quota,
        state: &mut State,
        now: Now,
    ) {
        let mut warm_up = WarmUp::open(state.warming(), quota.pace, period, now.steady);
        if self.run_on(&mut warm_up, outcome, quota, now.steady) {
            state.save(None, || Record::WarmUp(warm_up.warming), now);
        }
    }

    /// A log is too long to copy, so it is changed where it is.
    #[inline(never)]
    fn on_log(&self, outcome: &mut Outcome, quota: &Quota, state: &mut State, now: Now) {
        let Some(log) = state.log_mut() else { return self.on_new_log(outcome, quota, state, now) };
        if self.on_sliding(log, outcome, quota, now) {
            state.tidy(Family::Sliding, now);
        }
    }

    #[inline(never)]
    fn on_new_log(&self, outcome: &mut Outcome, quota: &Quota, state: &mut State, now: Now) {
        let mut log = Log::default();
        if self.on_sliding(&mut log, outcome, quota, now) {
            state.save(None, || Record::Log(log), now);
        }
    }

    #[inline(always)]
    fn on_sliding(&self, log: &mut Log, outcome: &mut Outcome, quota: &Quota, now: Now) -> bool {
        let mut sliding = Sliding::open(log, quota.rate, now.steady);
        let is_changed = self.run_on(&mut sliding, outcome, quota, now.steady);
        if is_changed {
            sliding.save();
        }
        is_changed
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
        if self.wants == Wants::Budget {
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
        let step = Step { op: Op::Take, cost, patience, wants: Wants::Verdict };
        step.run(self, state, Now::at(nanos(now))).verdict
    }
}
