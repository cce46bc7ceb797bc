//! One request's dealings with one limiter.

use std::{borrow::Cow, sync::Arc, time::Duration};

use futures_util::TryFutureExt;

use super::{at_once::Demand, core::Core};
use crate::{
    algorithm::{
        AnsweredBy, Budget, Lockout, Op, Outcome, Patience, Receipt, Step, Verdict, Wants, WriteId,
    },
    backend::Reply,
    clock::Now,
    limiter::{Background, rate::counting::Subject},
    refusal::{Reason, Refusal},
};

/// What one request asks of one limiter, and what came of it. It borrows the limiter, unless the
/// request has to outlive the call that it came with.
#[derive(Clone)]
pub(crate) struct Claim<'a> {
    pub(in crate::limiter::rate) core: Cow<'a, Arc<Core>>,
    /// The latest answer.
    pub(super) outcome: Outcome,
    pub(crate) subject: Subject,
    pub(crate) cost: u64,
    pub(super) patience: Patience,
    pub(crate) wants: Wants,
    /// The request waits here. If not, its turn is booked at once, and the caller does the rest.
    pub(in crate::limiter::rate) sleeps: bool,
    /// As the limiter was when the request came.
    pub(crate) is_dry_run: bool,
    /// It has found no place in the key's line.
    pub(super) is_crowded_out: bool,
    /// It has had to wait for a backend's answer.
    pub(super) has_asked: bool,
    pub(crate) stage: Stage,
    /// What the line says, if it has waiters that the count does not know of.
    behind_line: Option<Verdict>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    /// The rule does not apply to the request.
    Skipped,
    Unasked,
    /// It has an answer, but is not charged.
    Asked,
    /// Charged for going now. That is taken back if another limiter makes the request wait.
    Charged,
    /// Charged for a turn that the request has waited for.
    Booked,
}

/// What a limiter says. Several together say the last of these that any of them does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Answer {
    Go,
    Wait,
    Refuse,
}

/// One charge that stands.
#[derive(Clone, Copy)]
pub(super) struct Payment {
    pub(super) cost: u64,
    pub(super) receipt: Option<Receipt>,
    pub(super) holder: AnsweredBy,
}

impl<'a> Claim<'a> {
    #[inline]
    pub(crate) fn new(demand: &Demand<'a>, patience: Patience, wants: Wants) -> Self {
        let Demand { core, subject: Subject { given, ref key, .. }, cost, applies } = *demand;
        let is_dry_run = core.is_dry_run();
        Self {
            core: Cow::Borrowed(core),
            outcome: Outcome::PASSED,
            subject: Subject {
                given,
                key: key.clone(),
                fingerprint: core.counts.name.fingerprint(key),
            },
            cost,
            patience,
            wants,
            sleeps: patience.nanos > 0 && !is_dry_run,
            is_dry_run,
            is_crowded_out: false,
            has_asked: false,
            stage: if applies { Stage::Unasked } else { Stage::Skipped },
            behind_line: None,
        }
    }

    pub(crate) fn detached(&self) -> Claim<'static> {
        Claim { core: Cow::Owned(Arc::clone(&self.core)), subject: self.subject.clone(), ..*self }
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
    #[inline]
    pub(super) fn is_pending(&self) -> bool {
        matches!(self.stage, Stage::Unasked | Stage::Asked) && !self.is_dry_run
    }

    /// The wait for the turn that the latest answer offered, if it offered one.
    pub(in crate::limiter::rate) fn delay(&self) -> Duration {
        if let Verdict::Go(wait) = self.outcome.verdict { wait } else { Duration::ZERO }
    }

    /// Says whether the request has to stay behind the key's waiters.
    #[inline(never)]
    pub(super) fn look_at_line(&mut self) -> bool {
        if self.outcome.answered_by == AnsweredBy::Nobody {
            return false;
        }
        let (lines, mut step) = (&self.core.lines, self.step(false));
        self.is_crowded_out = self.sleeps && lines.is_full(&self.subject, self.patience);
        if self.is_crowded_out {
            step.patience = Patience::NONE;
        }
        self.behind_line = lines.foresee(&self.subject, step).map(|it| it.verdict).filter(
            |verdict| match verdict {
                // The line books itself before a reservation is made.
                Verdict::Go(wait) => self.sleeps && !wait.is_zero(),
                Verdict::NotYet(_) => true,
                Verdict::Never => false,
            },
        );
        self.behind_line.is_some()
    }

    /// A step that only looks, or that charges a request which need not sleep here.
    #[inline]
    pub(super) fn step(&self, charges: bool) -> Step {
        let take = if self.sleeps { Op::TakeNow } else { Op::Take };
        let op = if charges { take } else { Op::Check };
        let Self { cost, mut patience, wants, sleeps, .. } = *self;
        let books_past_block = !sleeps && !patience.in_queue_only && patience.nanos > 0;
        let mut lockout = self.core.lockout.load();
        if !charges && matches!(self.behind_line, Some(Verdict::NotYet(_))) {
            // So that the count refuses it too, and starts a lockout. But to find no place is not
            // to have used up the quota.
            (patience, lockout) =
                (Patience::NONE, if self.is_crowded_out { Lockout::NONE } else { lockout });
        }
        Step { patience, lockout, books_past_block, ..Step::plain(op, cost, wants) }
    }

    /// `None` if the answer needs a future.
    #[inline]
    pub(super) fn ask_now(
        &mut self,
        charges: bool,
        wants: Wants,
        system_time: &mut Option<Now>,
    ) -> Option<Answer> {
        let step = Step { wants: self.wants.max(wants), ..self.step(charges) };
        let verdict =
            self.core.counts.answer_now(&self.subject, step, system_time, &mut self.outcome)?;
        if verdict == Verdict::AT_ONCE && charges {
            self.stage = Stage::Charged;
            return Some(Answer::Go);
        }
        Some(self.take_answer(charges))
    }

    /// For an outcome that has just come.
    #[inline]
    pub(super) fn take_answer(&mut self, was_charged: bool) -> Answer {
        let is_counted = self.outcome.answered_by != AnsweredBy::Nobody;
        if let Some(behind_line) = self.behind_line.take().filter(|_| is_counted) {
            self.outcome.put_behind(behind_line);
        }
        let answer = match self.outcome.verdict {
            Verdict::Go(wait) if wait.is_zero() || !self.sleeps => Answer::Go,
            Verdict::Go(_) => Answer::Wait,
            Verdict::NotYet(_) if self.outcome.barred.blocked_for > 0 && self.can_wait(0) => {
                Answer::Wait
            }
            _ => Answer::Refuse,
        };
        self.stage =
            if was_charged && answer == Answer::Go { Stage::Charged } else { Stage::Asked };
        answer
    }

    /// Whether it can wait for the turn or outwait the block of the latest answer, once it has `waited`.
    #[inline(never)]
    pub(super) fn can_wait(&self, waited: u64) -> bool {
        let longest = match self.outcome.verdict {
            Verdict::Go(_) => self.patience.nanos,
            _ => self.patience.with_block(&self.core.counts.quota_of(&self.subject)),
        };
        self.sleeps
            && self.outcome.barred.locked_for == 0
            && self.outcome.verdict.wait() <= longest.saturating_sub(waited)
    }

    /// Reports the latest answer, for a request that goes or has its turn booked.
    pub(super) fn report(&self) {
        match self.outcome.verdict {
            Verdict::AT_ONCE => self.core.counts.telemetry.admitted(),
            Verdict::Go(wait) => self.core.counts.telemetry.delayed(wait),
            _ => return drop(self.refusal()),
        }
        self.report_asking();
    }

    #[inline]
    pub(super) fn report_asking(&self) {
        if self.has_asked {
            self.core.counts.telemetry.decided_by_backend();
        }
    }

    /// Reports the refusal that the latest answer was, and gives it.
    #[inline]
    pub(crate) fn refusal(&self) -> Refusal {
        let reason = match self.outcome.verdict {
            _ if self.outcome.answered_by == AnsweredBy::Nobody => Reason::Unavailable,
            Verdict::NotYet(_) if self.outcome.barred.is_any() => Reason::Blocked,
            Verdict::NotYet(_) if self.is_crowded_out => Reason::TooManyWaiters,
            Verdict::NotYet(_) => Reason::OverQuota,
            _ if self.outcome.is_closed() => Reason::Closed,
            _ => Reason::CostTooHigh,
        };
        let wait = if let Verdict::NotYet(wait) = self.outcome.verdict { Some(wait) } else { None };
        self.report_asking();
        self.core.refuse(&self.subject.key, reason, wait)
    }

    /// What the request itself was charged. `None` if nobody holds a charge.
    pub(super) fn payment(&self) -> Option<Payment> {
        let (Outcome { receipt, answered_by: holder, .. }, cost) = (self.outcome, self.cost);
        let is_charged = matches!(self.stage, Stage::Charged | Stage::Booked);
        (is_charged && holder != AnsweredBy::Nobody).then_some(Payment { cost, receipt, holder })
    }

    /// Refunds it, and leaves it to be asked anew.
    #[inline(never)]
    pub(in crate::limiter::rate) fn cancel(&mut self) -> Option<Background> {
        let refund =
            self.payment().and_then(|mut payment| self.take_back(&mut payment, self.cost, None));
        self.stage = Stage::Asked;
        refund.map(|reply| Background::start(reply.map_ok(drop)))
    }

    /// Takes `cost` off `payment`. The refund is on its way before the reply is polled. With an `id`,
    /// it can be sent again if that reply is lost.
    pub(super) fn take_back(
        &self,
        payment: &mut Payment,
        cost: u64,
        id: Option<WriteId>,
    ) -> Option<Reply<Outcome>> {
        payment.cost -= cost;
        let receipt = Receipt { kept: payment.cost, ..payment.receipt.filter(|_| cost > 0)? };
        let step = Step { id, ..Step::plain(Op::Refund(receipt), cost, Wants::Verdict) };
        Some(self.core.lines.adjust(&self.subject, step, payment.holder))
    }
}
