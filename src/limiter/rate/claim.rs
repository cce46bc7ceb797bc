//! One request's dealings with one limiter.

use std::{pin::pin, sync::Arc, time::Duration};

use tokio::{runtime::Handle, task::JoinHandle};

use super::{
    RateLimiter,
    core::{Core, Counter, Question},
};
use crate::{
    algorithm::{Budget, Details, Issuer, Op, Outcome, Patience, Verdict},
    error::Error,
    key::{Fingerprint, Key},
    limiter::now_or_never,
    name::Name,
    quota::Quota,
    refusal::{Reason, Refusal},
};

/// What one request asks of one limiter, and what came of it.
pub(crate) struct Claim {
    pub(super) core: Arc<Core>,
    pub(super) key: Key,
    pub(super) fingerprint: Fingerprint,
    cost: u64,
    given: Option<Quota>,
    details: Option<Details>,
    /// Who holds the charge, while it can be taken back.
    charged_to: Option<Counter>,
    /// `None` until the limiter has admitted the request.
    pub(super) wait: Option<Duration>,
    has_waiter_place: bool,
    /// It would have waited, but for the bound on waiters.
    is_kept_from_waiting: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub(crate) patience: Patience,
    /// The request will sleep here, so it counts as a waiter.
    pub(crate) sleeps: bool,
    /// Budgets are read, or charges taken back, even if the request goes at once.
    pub(crate) wants_details: bool,
}

impl Terms {
    pub(crate) fn waiting(patience: Patience) -> Self {
        Self { patience, sleeps: true, wants_details: false }
    }
}

impl Claim {
    pub(crate) fn new(limiter: &RateLimiter, key: Key, cost: u64, given: Option<Quota>) -> Self {
        Self {
            core: Arc::clone(&limiter.0),
            fingerprint: limiter.0.name.fingerprint(&key),
            key,
            cost,
            given,
            details: None,
            charged_to: None,
            wait: None,
            has_waiter_place: false,
            is_kept_from_waiting: false,
        }
    }

    pub(crate) fn name(&self) -> &Name {
        &self.core.name
    }

    /// What was left after the charge, unless nobody counted it.
    pub(crate) fn budget(&self) -> Option<Budget> {
        self.details.map(|details| details.budget)
    }

    /// Takes the charge back, or charges `cost` more.
    pub(crate) fn settle(&self, more: Option<u64>) -> Option<Settlement> {
        let (counter, details) = self.charged_to.zip(self.details)?;
        let refund = Op::Refund(details.receipt, Issuer::of(&details.budget.quota));
        let refund = self.question(refund, Patience::NONE, false);
        let question = more.map_or(refund, |cost| Question { op: Op::Overdraw, cost, ..refund });
        let reply = self.core.settle(&question, counter);
        let (core, is_ready) = (Arc::clone(&self.core), reply.is_ready());
        let finish = async move { core.breaker.in_time(pin!(reply)).await.map(drop) };
        Some(match Handle::try_current() {
            // A task of its own, so that it is carried out though nobody waits for it.
            Ok(runtime) if !is_ready => Settlement::Running(runtime.spawn(finish)),
            _ => Settlement::Done(
                now_or_never(finish)
                    .unwrap_or_else(|| Err(Error::unavailable("there is no tokio runtime"))),
            ),
        })
    }

    fn question(&self, op: Op, patience: Patience, wants_details: bool) -> Question<'_> {
        let Self { key, fingerprint, cost, given, .. } = self;
        let (fingerprint, cost, given) = (*fingerprint, *cost, given.as_ref());
        Question { key, fingerprint, given, op, cost, patience, wants_details }
    }

    /// Takes a place among the waiters if it needs one, and gives the question to ask.
    pub(super) fn prepare(&mut self, op: Op, terms: Terms) -> Question<'_> {
        let mut patience = terms.patience;
        if terms.sleeps && op == Op::Take && !self.core.dry_run && !self.has_waiter_place {
            (self.has_waiter_place, patience) = self.core.waiters.join(self.fingerprint, patience);
        }
        self.is_kept_from_waiting = patience != terms.patience;
        self.question(op, patience, terms.wants_details)
    }

    pub(super) async fn ask(&mut self, op: Op, terms: Terms) -> Result<(), Refusal> {
        let core = Arc::clone(&self.core);
        let decided = core.decide(&self.prepare(op, terms)).await?;
        match decided {
            Some((outcome, counter)) => self.absorb(&outcome, (op == Op::Take).then_some(counter)),
            None => {
                self.wait = (op == Op::Take).then_some(Duration::ZERO);
                self.leave_waiters();
                Ok(())
            }
        }
    }

    /// `charged_to` is `None` if the request was only looked at.
    pub(super) fn absorb(
        &mut self,
        outcome: &Outcome,
        charged_to: Option<Counter>,
    ) -> Result<(), Refusal> {
        self.details = outcome.details;
        match outcome.verdict {
            Verdict::Go(wait) => {
                (self.wait, self.charged_to) = (charged_to.and(Some(wait)), charged_to);
                if self.delay().is_zero() {
                    self.leave_waiters();
                }
                Ok(())
            }
            Verdict::NotYet(wait) if self.is_kept_from_waiting => {
                Err(Refusal::lasting(&self.core.name, Reason::TooManyWaiters, wait))
            }
            _ => Err(self.core.refusal(outcome)),
        }
    }

    /// The request has slept for `nanos`.
    pub(super) fn wake(&mut self, nanos: u64) {
        self.leave_waiters();
        if let Some(details) = &mut self.details {
            details.budget = details.budget.later_by(nanos);
        }
    }

    /// Starts taking the charge back.
    pub(super) fn cancel(&mut self) -> Option<Settlement> {
        let refund = self.settle(None);
        self.charged_to = None;
        refund
    }

    pub(super) fn delay(&self) -> Duration {
        self.wait.filter(|_| !self.core.dry_run).unwrap_or_default()
    }

    fn leave_waiters(&mut self) {
        if std::mem::take(&mut self.has_waiter_place) {
            self.core.waiters.leave(self.fingerprint);
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.leave_waiters();
    }
}

/// A refund or an extra charge that has been started.
#[derive(Debug)]
pub(crate) enum Settlement {
    Done(Result<(), Error>),
    Running(JoinHandle<Result<(), Error>>),
}

impl Settlement {
    pub(crate) async fn finished(self) -> Result<(), Error> {
        match self {
            Self::Done(result) => result,
            Self::Running(task) => {
                task.await.unwrap_or_else(|cause| Err(Error::unavailable(cause)))
            }
        }
    }
}
