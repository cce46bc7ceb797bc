//! One request's dealings with one limiter.

use std::{borrow::Cow, sync::Arc, time::Duration};

use super::core::Core;
use crate::{
    algorithm::{Budget, Op, Outcome, Patience, Step, Verdict, Wants},
    backend::{RateRequest, local::Table},
    clock::Now,
    key::{Fingerprint, Key},
    name::Name,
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
    /// Valid after [`hash_key`](Self::hash_key).
    pub(super) fingerprint: Fingerprint,
    pub(super) answered_by: Counter,
    pub(super) stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Counter {
    Backend,
    Fallback,
    /// The failure policy answered, and counted nothing.
    Nobody,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// The rule does not apply to the request.
    Skipped,
    Open,
    /// Charged for going now. That is taken back if another limiter makes the request wait.
    Charged,
    /// Charged for a turn that the request waits for, or has waited for.
    Booked,
}

/// How a request is to be decided, whatever its limiters.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub(crate) patience: Patience,
    /// The request waits here. If not, its turns are booked at once, and the caller does the rest.
    pub(crate) sleeps: bool,
    pub(crate) wants: Wants,
    /// For how many nanoseconds the request has slept so far.
    pub(crate) waited: u64,
}

/// What a limiter says. Several together say the last of these that any of them does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Answer {
    Go,
    Wait,
    Refuse,
}

impl Answer {
    #[inline(always)]
    pub(super) fn of(verdict: Verdict, terms: &Terms) -> Self {
        match verdict {
            Verdict::Go(wait) if wait.is_zero() || !terms.sleeps => Self::Go,
            Verdict::Go(_) => Self::Wait,
            _ => Self::Refuse,
        }
    }

    /// What to ask of the next limiter, when those before it have said this.
    #[inline(always)]
    pub(super) fn next_op(self, terms: &Terms) -> Op {
        match self {
            Self::Go if terms.sleeps => Op::TakeNow,
            Self::Go => Op::Take,
            Self::Wait | Self::Refuse => Op::Check,
        }
    }
}

impl Terms {
    #[inline]
    pub(crate) fn waiting(patience: Patience) -> Self {
        Self { patience, sleeps: patience.nanos > 0, wants: Wants::Verdict, waited: 0 }
    }

    /// For a charge that is refunded if another limiter does not admit the request.
    #[inline(always)]
    pub(super) fn refundable_if(&self, others_follow: bool) -> Self {
        Self {
            wants: self.wants.max(if others_follow { Wants::Receipt } else { Wants::Verdict }),
            ..*self
        }
    }

    pub(super) fn patience_left(&self) -> Patience {
        Patience { nanos: self.patience.nanos.saturating_sub(self.waited), ..self.patience }
    }

    /// A dry run books the turn that the request would wait for, and lets it go.
    pub(super) fn for_dry_run(&self) -> Self {
        Self { patience: self.patience_left(), sleeps: false, ..*self }
    }
}

impl<'a> Claim<'a> {
    #[inline(always)]
    pub(super) fn new(core: &'a Arc<Core>, key: Key, cost: u64) -> Self {
        Self {
            core: Cow::Borrowed(core),
            key,
            fingerprint: Fingerprint::default(),
            cost,
            quota: None,
            outcome: Outcome::bare(Verdict::AT_ONCE),
            answered_by: Counter::Backend,
            stage: Stage::Open,
        }
    }

    pub(crate) fn detached(&self) -> Claim<'static> {
        Claim { core: Cow::Owned(Arc::clone(&self.core)), key: self.key.clone(), ..*self }
    }

    #[inline]
    pub(crate) fn skip(&mut self) {
        self.stage = Stage::Skipped;
    }

    pub(crate) fn is_skipped(&self) -> bool {
        self.stage == Stage::Skipped
    }

    pub(crate) fn name(&self) -> &Name {
        &self.core.name
    }

    pub(crate) fn is_dry_run(&self) -> bool {
        self.core.dry_run
    }

    /// What was left after the latest answer, if that was asked for and somebody counted.
    pub(crate) fn budget(&self) -> Option<&Budget> {
        self.outcome.budget.as_ref()
    }

    #[inline(always)]
    pub(super) fn hash_key(&mut self) {
        self.fingerprint = self.core.name.fingerprint(&self.key);
    }

    /// Whether the limiter still has a say.
    #[inline]
    pub(super) fn is_pending(&self) -> bool {
        self.stage == Stage::Open && !self.core.dry_run
    }

    #[inline]
    pub(super) fn has_table(&self) -> bool {
        self.core.table.is_some()
    }

    #[inline(always)]
    pub(super) fn is_pending_here(&self) -> bool {
        self.is_pending() && self.has_table()
    }

    /// The wait for the turn that the latest answer offered, if it offered one.
    pub(super) fn delay(&self) -> Duration {
        if let Verdict::Go(wait) = self.outcome.verdict { wait } else { Duration::ZERO }
    }

    #[inline(always)]
    pub(super) fn step(&self, op: Op, terms: &Terms) -> Step {
        Step { op, cost: self.cost, patience: terms.patience, wants: terms.wants }
    }

    /// Asks the limiter's table, or its fallback.
    #[inline(always)]
    pub(super) fn ask_table(&mut self, step: Step, system_time: &mut Option<Now>) -> Verdict {
        let Self { core, fingerprint, quota, outcome, .. } = self;
        let core: &Core = core;
        let table: &Table = core.table.as_deref().unwrap_or_else(|| core.fallback());
        let (fingerprint, mut set) = (*fingerprint, None);
        let quota = core.quotas.get(Some(fingerprint), quota.as_ref(), &mut set);
        let now = table.clock().read_once(system_time);
        let (verdict, growth) = table.run(fingerprint, step, quota, now, outcome);
        core.telemetry.table_changed(table, growth);
        verdict
    }

    pub(super) fn request(&self, step: Step) -> RateRequest<'_> {
        let Self { core, key, fingerprint, quota, .. } = self;
        // A backend that stores quotas applies those of single keys itself.
        let own_quota_of = core.backend.quotas().is_none().then_some(*fingerprint);
        let quota = *core.quotas.get(own_quota_of, quota.as_ref(), &mut None);
        let deadline = core.breaker.deadline;
        RateRequest { limiter: &core.name, key, fingerprint: *fingerprint, quota, step, deadline }
    }

    /// Reports the latest answer, for a request that goes or has its turn booked.
    #[inline(always)]
    pub(super) fn report(&self, terms: &Terms) {
        match self.outcome.verdict {
            Verdict::AT_ONCE => self.core.telemetry.admitted(),
            Verdict::Go(wait) => self.core.telemetry.delayed(wait, self.core.dry_run),
            // In a dry run.
            _ => drop(self.refusal(&terms.for_dry_run())),
        }
    }

    /// Reports the refusal that the latest answer was.
    #[inline(always)]
    pub(crate) fn refusal(&self, terms: &Terms) -> Refusal {
        let (reason, wait) = match self.outcome.verdict {
            Verdict::NotYet(wait) if self.answered_by == Counter::Nobody => {
                (Reason::Unavailable, Some(wait))
            }
            Verdict::NotYet(wait) if terms.sleeps && self.is_kept_from_waiting(terms.patience) => {
                (Reason::TooManyWaiters, Some(wait))
            }
            Verdict::NotYet(wait) => (Reason::OverQuota, Some(wait)),
            _ if self.is_closed() => (Reason::Closed, None),
            _ => (Reason::CostTooHigh, None),
        };
        self.core.telemetry.refused(reason, wait, self.core.dry_run);
        Refusal::lasting(&self.core.name, reason, wait)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.budget().is_some_and(|budget| budget.quota.is_closed())
    }

    fn is_kept_from_waiting(&self, patience: Patience) -> bool {
        let Self { core, fingerprint, quota, .. } = self;
        let mut set = None;
        patience.under(core.quotas.get(Some(*fingerprint), quota.as_ref(), &mut set)) > 0
            && core.waiters.is_full(*fingerprint, patience)
    }
}
