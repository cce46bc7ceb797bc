//! Charging one request to several limiters, all or nothing, and waiting for its turn.

use std::{pin::pin, sync::Arc, time::Duration};

use smallvec::SmallVec;
use tokio::{runtime::Handle, task::JoinHandle};

use super::{
    RateLimiter,
    core::{Core, Counter, Question},
};
use crate::{
    algorithm::{Budget, Details, Issuer, Op, Patience, Verdict},
    clock::nanos,
    error::Error,
    key::{Fingerprint, Key},
    limiter::now_or_never,
    name::Name,
    quota::Quota,
    refusal::{Reason, Refusal},
};

/// What one request asks of one limiter, and what came of it.
pub(crate) struct Claim {
    core: Arc<Core>,
    key: Key,
    fingerprint: Fingerprint,
    cost: u64,
    given: Option<Quota>,
    details: Option<Details>,
    /// Who holds the charge, while it can be taken back.
    charged_to: Option<Counter>,
    /// `None` until the limiter has admitted the request.
    wait: Option<Duration>,
    has_waiter_place: bool,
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

/// A refusal, and what was left under the limiter that refused.
pub(crate) struct Denial {
    pub(crate) refusal: Refusal,
    pub(crate) budget: Option<Budget>,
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

    async fn ask(&mut self, op: Op, terms: Terms) -> Result<(), Refusal> {
        let core = &self.core;
        let mut patience = terms.patience;
        if terms.sleeps && op == Op::Take && !core.dry_run {
            (self.has_waiter_place, patience) = core.waiters.join(self.fingerprint, patience);
        }
        let question = self.question(op, patience, terms.wants_details);
        let Some((outcome, counter)) = core.decide(&question).await? else {
            self.wait = (op == Op::Take).then_some(Duration::ZERO);
            return Ok(());
        };
        self.details = outcome.details;
        match outcome.verdict {
            Verdict::Go(wait) if op == Op::Take => {
                (self.wait, self.charged_to) = (Some(wait), Some(counter));
                Ok(())
            }
            Verdict::Go(_) => Ok(()),
            Verdict::NotYet(wait) if patience != terms.patience => {
                Err(Refusal::lasting(&core.name, Reason::TooManyWaiters, wait))
            }
            _ => Err(core.refusal(&outcome)),
        }
    }

    fn delay(&self) -> Duration {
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

/// The claims of one request. If it is dropped before it is kept, the charges are taken back.
pub(crate) struct Booking {
    claims: SmallVec<[Claim; 3]>,
    /// When the turns were booked, on the clock of the one that is furthest off.
    booked_at: Option<u64>,
    is_kept: bool,
}

impl Booking {
    pub(crate) fn new(claims: impl IntoIterator<Item = Claim>) -> Self {
        Self { claims: claims.into_iter().collect(), booked_at: None, is_kept: false }
    }

    pub(crate) fn claims(&self) -> &[Claim] {
        &self.claims
    }

    pub(crate) fn add(&mut self, claim: Claim) {
        self.claims.push(claim);
    }

    pub(crate) fn into_claims(mut self) -> impl Iterator<Item = Claim> {
        std::mem::take(&mut self.claims).into_iter()
    }

    /// Books now if that takes no I/O.
    pub(crate) fn book_at_once(&mut self, terms: Terms) -> Option<Result<(), Denial>> {
        let takes_no_io = self.claims.iter().all(|claim| claim.core.table.is_some());
        if takes_no_io { now_or_never(self.book(terms)) } else { None }
    }

    /// Books, sleeps until the turn, and keeps the charges. Turns in this process are booked by
    /// this call, so their order does not depend on which future is polled first.
    pub(crate) fn turn(mut self, terms: Terms) -> impl Future<Output = Result<Self, Denial>> {
        let booked = self.book_at_once(terms);
        async move {
            match booked {
                Some(booked) => booked?,
                None => self.book(terms).await?,
            }
            self.sleep().await;
            self.keep();
            Ok(self)
        }
    }

    /// Charges every limiter or none. Those in this process go first, so that their refusals never
    /// reach a remote backend.
    pub(crate) async fn book(&mut self, mut terms: Terms) -> Result<(), Denial> {
        if self.booked_at.is_some() {
            return Ok(());
        }
        let several = self.claims.len() > 1;
        terms.wants_details |= several;
        let mut denial = None;
        if several {
            // Looking first means that a flood on one spent key holds nobody else's tokens, even
            // for a moment, and that the refusal names the longest wait.
            for claim in
                self.claims.iter_mut().filter(|claim| claim.core.is_local && !claim.core.dry_run)
            {
                if let Err(refusal) = claim.ask(Op::Check, terms).await {
                    denial = Some(Denial::longer(denial, refusal, claim));
                }
            }
        }
        for is_local in [true, false] {
            for claim in self.claims.iter_mut().filter(|claim| claim.core.is_local == is_local) {
                if denial.is_some() {
                    break;
                }
                match claim.ask(Op::Take, terms).await {
                    Err(refusal) if claim.core.dry_run => drop(claim.core.enforce(refusal)),
                    Err(refusal) => denial = Some(Denial::longer(None, refusal, claim)),
                    Ok(()) => {}
                }
                if claim.delay().is_zero() {
                    claim.leave_waiters();
                }
            }
        }
        let Some(denial) = denial else {
            self.booked_at =
                Some(self.slowest().map_or(0, |claim| claim.core.clock.steady_nanos()));
            self.report_admitted();
            return Ok(());
        };
        if let Some(claim) = self.claims.iter().find(|claim| claim.name() == denial.refusal.name())
        {
            claim.core.telemetry.refused(&denial.refusal, false);
        }
        // Awaited, so that a client who comes straight back finds the budget as it was. A refund
        // that fails refuses too much for a while, which is the safe side.
        for refund in self.cancel() {
            let _ = refund.finished().await;
        }
        Err(denial)
    }

    fn report_admitted(&self) {
        for claim in &self.claims {
            match claim.wait {
                Some(Duration::ZERO) => claim.core.telemetry.admitted(),
                Some(wait) => claim.core.telemetry.delayed(wait),
                None => {}
            }
        }
    }

    pub(crate) fn delay(&self) -> Duration {
        self.claims.iter().map(Claim::delay).max().unwrap_or_default()
    }

    fn waiting(&self) -> impl Iterator<Item = &Claim> {
        self.claims.iter().filter(|claim| !claim.delay().is_zero())
    }

    fn slowest(&self) -> Option<&Claim> {
        self.waiting().max_by_key(|claim| claim.delay())
    }

    async fn sleep(&mut self) {
        if let Some((slowest, booked_at)) = self.slowest().zip(self.booked_at) {
            let _counted: Vec<_> =
                self.waiting().map(|claim| claim.core.telemetry.waiting()).collect();
            slowest.core.clock.sleep_until(booked_at.saturating_add(nanos(slowest.delay()))).await;
            let slept = nanos(self.delay());
            for claim in &mut self.claims {
                claim.leave_waiters();
                if let Some(details) = &mut claim.details {
                    details.budget = details.budget.later_by(slept);
                }
            }
        }
    }

    pub(crate) fn keep(&mut self) {
        self.is_kept = true;
    }

    /// Starts taking back every charge.
    pub(crate) fn cancel(&mut self) -> Vec<Settlement> {
        let refund = |claim: &mut Claim| {
            let settlement = claim.settle(None);
            claim.charged_to = None;
            settlement
        };
        self.claims.iter_mut().rev().filter_map(refund).collect()
    }
}

impl Drop for Booking {
    fn drop(&mut self) {
        if !self.is_kept {
            self.cancel();
        }
    }
}

impl Denial {
    fn longer(earlier: Option<Self>, refusal: Refusal, claim: &Claim) -> Self {
        match earlier {
            Some(earlier) if !refusal.outlasts(&earlier.refusal) => earlier,
            _ => Self { refusal, budget: claim.budget() },
        }
    }
}
