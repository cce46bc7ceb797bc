//! The one step that every operation on a key goes through.

use std::time::Duration;

use super::{
    bucket::Bucket,
    budget::Budget,
    ledger::Ledger,
    log::Log,
    op::{Op, Patience, Step, Wants},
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

impl Step {
    pub(crate) fn run(&self, quota: &Quota, state: &mut State, now: Now) -> Outcome {
        let mut outcome = Outcome::PASSED;
        if self.run_short(&mut outcome, quota, state, now).is_none() {
            self.run_in_full(&mut outcome, quota, state, now);
        }
        outcome
    }

    /// An outcome is large and mostly empty, so it is quicker to fill one in than to return it.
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
        let (pace, shape, steady) = (quota.pace, quota.shape, now.steady);
        match quota.algorithm {
            _ if quota.is_closed() => *outcome = Outcome::closed(*quota),
            Algorithm::Bucket { burst, queue } => {
                let mut ledger = Bucket::open(state.meter(quota), pace, burst, queue, steady);
                if self.run_on(&mut ledger, outcome, quota, steady) {
                    let meter = ledger.meter;
                    state.save(Packed::meter(shape, &meter), || Record::Bucket(meter), now);
                }
            }
            Algorithm::PayLater => {
                let mut ledger = PayLater::open(state.meter(quota), pace, steady);
                if self.run_on(&mut ledger, outcome, quota, steady) {
                    let meter = ledger.meter;
                    state.save(Packed::meter(shape, &meter), || Record::PayLater(meter), now);
                }
            }
            Algorithm::Fixed | Algorithm::Calendar { .. } => {
                let offset = quota.algorithm.offset();
                let time = if offset.is_some() { now.wall } else { steady };
                let mut ledger =
                    Counter::open(state.window(quota, offset), quota.rate, offset, time);
                if self.run_on(&mut ledger, outcome, quota, time) {
                    let window = ledger.window;
                    state.save(Packed::window(shape, &window), || Record::Window(window), now);
                }
            }
            Algorithm::WarmUp { period } => {
                let mut ledger = WarmUp::open(state.warming(), pace, period, steady);
                if self.run_on(&mut ledger, outcome, quota, steady) {
                    state.save(None, || Record::WarmUp(ledger.warming), now);
                }
            }
            // A log is too long to copy, so it is changed where it is.
            Algorithm::Sliding => {
                let mut new = None;
                let log = state.log_mut().unwrap_or_else(|| new.insert(Log::default()));
                let mut ledger = Sliding::open(log, quota.rate, steady);
                if self.run_on(&mut ledger, outcome, quota, steady) {
                    ledger.save();
                    match new {
                        Some(log) => state.save(None, || Record::Log(log), now),
                        None => state.tidy(Family::Sliding, now),
                    }
                }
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
            Op::Fill { lasts } => {
                let cost = cost.min(ledger.remaining());
                if cost > 0 {
                    ledger.backdate(cost, (*lasts).max(1));
                }
                cost > 0
            }
            Op::Adopt(standing) => {
                ledger.adopt(standing);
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
