//! One request's dealings with one limiter.

use std::{borrow::Cow, sync::Arc, time::Duration};

use super::{core::Core, fallback::Moment};
use crate::{
    algorithm::{Budget, Op, Outcome, Patience, Step, Verdict, Wants},
    backend::RateRequest,
    clock::Now,
    key::{Fingerprint, Key},
    quota::Quota,
    refusal::{Reason, Refusal},
};

/// What one request asks of one limiter, and what came of it. It borrows the limiter, unless the
/// request has to outlive the call that it came with.
#[derive(Clone)]
// In this order, here and in an outcome, a small field follows each large empty one. The compiler
// then writes a new claim straight into its list, and does not copy the empty parts about.
#[repr(C)]
pub(crate) struct Claim<'a> {
    pub(super) core: Cow<'a, Arc<Core>>,
    /// The latest answer.
    pub(super) outcome: Outcome,
    /// The quota given for the request.
    pub(crate) quota: Option<Quota>,
    pub(crate) cost: u64,
    pub(crate) key: Key,
    /// Of the key. Whoever asks first fills it in.
    pub(super) fingerprint: Fingerprint,
    pub(super) patience: Patience,
    pub(crate) wants: Wants,
    /// The request waits here. If not, its turn is booked at once, and the caller does the rest.
    pub(super) sleeps: bool,
    pub(super) answered_by: Counter,
    pub(crate) stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Counter {
    Backend,
    Fallback,
    /// The failure policy answered, and counted nothing.
    Nobody,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    /// The rule does not apply to the request.
    Skipped,
    Open,
    /// Charged for going now. That is taken back if another limiter makes the request wait.
    Charged,
    /// Charged for a turn that the request waits for, or has waited for.
    Booked,
}

/// What a limiter says. Several together say the last of these that any of them does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Answer {
    Go,
    Wait,
    Refuse,
}

impl<'a> Claim<'a> {
    #[inline(always)]
    pub(super) fn new(core: &'a Arc<Core>, key: Key, cost: u64, patience: Patience) -> Self {
        Self {
            core: Cow::Borrowed(core),
            outcome: Outcome::bare(Verdict::AT_ONCE),
            quota: None,
            cost,
            key,
            fingerprint: Fingerprint::default(),
            patience,
            wants: Wants::Verdict,
            sleeps: patience.nanos > 0 && !core.dry_run,
            answered_by: Counter::Backend,
            stage: Stage::Open,
        }
    }

    pub(crate) fn detached(&self) -> Claim<'static> {
        Claim { core: Cow::Owned(Arc::clone(&self.core)), key: self.key.clone(), ..*self }
    }

    pub(crate) fn limiter(&self) -> &str {
        self.core.name.as_str()
    }

    /// What was left after the latest answer, if that was wanted and somebody counted.
    pub(crate) fn budget(&self) -> Option<&Budget> {
        self.outcome.budget.as_ref()
    }

    /// [`budget`](Self::budget), for a request that was refused.
    pub(crate) fn usable_budget(&self) -> Option<Budget> {
        self.outcome.usable_budget()
    }

    /// Whether the limiter still has a say. One in a dry run has none.
    #[inline(always)]
    pub(super) fn is_pending(&self) -> bool {
        self.stage == Stage::Open && !self.core.dry_run
    }

    /// The wait for the turn that the latest answer offered, if it offered one.
    pub(super) fn delay(&self) -> Duration {
        if let Verdict::Go(wait) = self.outcome.verdict { wait } else { Duration::ZERO }
    }

    #[inline(always)]
    pub(super) fn answer_to(&self, verdict: Verdict) -> Answer {
        match verdict {
            Verdict::Go(wait) if wait.is_zero() || !self.sleeps => Answer::Go,
            Verdict::Go(_) => Answer::Wait,
            Verdict::NotYet(wait)
                if self.outcome.barred.blocked_for > 0 && self.may_be_held(wait, 0) =>
            {
                Answer::Wait
            }
            _ => Answer::Refuse,
        }
    }

    /// A step that only looks, or that charges a request which need not sleep here.
    #[inline(always)]
    pub(super) fn step(&self, charges: bool) -> Step {
        let take = if self.sleeps { Op::TakeNow } else { Op::Take };
        let op = if charges { take } else { Op::Check };
        let Self { cost, patience, wants, sleeps, .. } = *self;
        let books_past_block = !sleeps && !patience.in_queue_only && patience.nanos > 0;
        Step { op, cost, patience, wants, lockout: self.core.lockout, books_past_block }
    }

    /// For a limiter that has a table.
    #[inline(always)]
    pub(super) fn ask_table(&mut self, step: Step, system_time: &mut Option<Now>) -> Verdict {
        let (core, key, mut set): (&Core, _, _) = (&self.core, self.fingerprint, None);
        let Some(table) = core.table.as_deref() else { return self.outcome.verdict };
        let quota = core.quotas.get(Some(key), self.quota.as_ref(), &mut set);
        let now = table.clock().read_once(system_time);
        let (verdict, growth) = table.run(key, step, quota, now, &mut self.outcome);
        core.telemetry.table_changed(table, growth);
        verdict
    }

    pub(super) fn request(&self, step: Step) -> RateRequest<'_> {
        self.core.request(&self.key, self.fingerprint, self.quota.as_ref(), step)
    }

    /// Takes in what the backend has answered to `step`.
    pub(super) fn learn(&self, step: Step, sent: Moment, outcome: &Outcome) {
        self.core.learn(&self.request(step), sent, outcome);
        self.heed(step.op, outcome);
    }

    /// Reports the latest answer, for a request that goes or has its turn booked.
    pub(super) fn report(&self) {
        match self.outcome.verdict {
            Verdict::AT_ONCE => self.core.telemetry.admitted(),
            Verdict::Go(wait) => self.core.telemetry.delayed(wait),
            _ => drop(self.refusal()),
        }
    }

    /// Reports the refusal that the latest answer was, and gives it.
    #[inline(always)]
    pub(crate) fn refusal(&self) -> Refusal {
        let reason = match self.outcome.verdict {
            _ if self.answered_by == Counter::Nobody => Reason::Unavailable,
            Verdict::NotYet(_) if self.outcome.barred.is_any() => Reason::Blocked,
            Verdict::NotYet(_) if self.sleeps && self.lacks_a_place() => Reason::TooManyWaiters,
            Verdict::NotYet(_) => Reason::OverQuota,
            _ if self.outcome.is_closed() => Reason::Closed,
            _ => Reason::CostTooHigh,
        };
        let wait = if let Verdict::NotYet(wait) = self.outcome.verdict { Some(wait) } else { None };
        self.core.telemetry.refused(reason, wait);
        self.core.most_refused.note(&self.key, reason);
        Refusal::of_rate(&self.core.name, reason, wait)
    }

    fn lacks_a_place(&self) -> bool {
        let (core, key) = (&self.core, self.fingerprint);
        self.patience.under(core.quotas.get(Some(key), self.quota.as_ref(), &mut None)) > 0
            && core.waiters.is_full(key, self.patience)
    }
}
