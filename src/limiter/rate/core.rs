//! One limiter's calls to its backend.

use std::{
    pin::pin,
    sync::{Arc, OnceLock},
};

use super::waiters::Waiters;
use crate::{
    algorithm::{Budget, Op, Outcome, Owed, Patience, Step, Verdict},
    backend::{
        RateBackend, RateRequest, Reply,
        local::{LocalBackend, Table},
    },
    clock::Clock,
    error::Error,
    key::{Fingerprint, Key},
    limiter::{BoxFuture, OnFailure, failure::Breaker, settings::Settings, telemetry::Telemetry},
    name::Name,
    quota::Quota,
    refusal::{Reason, Refusal},
};

pub(super) struct Core {
    pub(super) name: Name,
    pub(super) backend: Arc<dyn RateBackend>,
    /// The backend's table, if it is the default one.
    pub(super) table: Option<Arc<Table>>,
    pub(super) is_local: bool,
    pub(super) clock: Clock,
    /// Counts under [`OnFailure::Local`].
    pub(super) fallback: OnceLock<Arc<Table>>,
    pub(super) quotas: Settings<Quota>,
    pub(super) breaker: Breaker,
    pub(super) waiters: Waiters,
    pub(super) dry_run: bool,
    pub(super) telemetry: Telemetry,
}

/// A [`Step`] whose quota is still to be found.
#[derive(Clone, Copy)]
pub(super) struct Question<'a> {
    pub(super) key: &'a Key,
    pub(super) fingerprint: Fingerprint,
    /// The quota given for the request.
    pub(super) given: Option<&'a Quota>,
    pub(super) op: Op,
    pub(super) cost: u64,
    pub(super) patience: Patience,
    pub(super) wants_details: bool,
}

impl Question<'_> {
    fn step<'q>(&self, quota: &'q Quota) -> Step<'q> {
        let Self { op, cost, patience, wants_details, .. } = *self;
        Step { quota, op, cost, patience, wants_details }
    }
}

/// Who did the counting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Counter {
    Backend,
    Fallback,
}

impl Core {
    /// Admits the commonest request of all, with as little work as can be. `None` has charged
    /// nothing.
    #[inline(always)]
    pub(super) fn take_usual(&self, key: &Key, cost: u64) -> Option<Owed> {
        let (table, quota) = (self.table.as_deref()?, self.quotas.unchanged()?);
        let owed = table.take_from_bucket(self.name.fingerprint(key), quota, cost)?;
        self.telemetry.admitted();
        Some(owed)
    }

    pub(super) fn decide_at_once(
        &self,
        key: &Key,
        cost: u64,
        given: Option<&Quota>,
        patience: Patience,
        wants_details: bool,
    ) -> Option<(Result<(), Refusal>, Option<Budget>)> {
        let table = self.table.as_deref().filter(|_| !self.dry_run)?;
        let fingerprint = self.name.fingerprint(key);
        let quota = &self.quotas.get(Some(fingerprint), given);
        let step = Step { quota, op: Op::Take, cost, patience: Patience::NONE, wants_details };
        let outcome = self.run(table, fingerprint, &step);
        let budget = outcome.details.map(|details| details.budget);
        if matches!(outcome.verdict, Verdict::Go(_)) {
            self.telemetry.admitted();
            return Some((Ok(()), budget));
        }
        if patience.under(quota) > 0 {
            return None;
        }
        Some((self.enforce(self.refusal(&outcome)), budget))
    }

    fn run(&self, table: &Table, fingerprint: Fingerprint, step: &Step<'_>) -> Outcome {
        let (outcome, growth) = table.run(fingerprint, step);
        self.telemetry.table_changed(table, growth);
        outcome
    }

    fn run_question(&self, table: &Table, question: &Question<'_>) -> Outcome {
        let quota = self.quotas.get(Some(question.fingerprint), question.given);
        self.run(table, question.fingerprint, &question.step(&quota))
    }

    pub(super) fn refusal(&self, outcome: &Outcome) -> Refusal {
        let is_closed = outcome.details.is_some_and(|details| details.budget.quota.is_closed());
        match outcome.verdict {
            Verdict::NotYet(wait) => Refusal::lasting(&self.name, Reason::OverQuota, wait),
            _ if is_closed => Refusal::new(&self.name, Reason::Closed),
            _ => Refusal::new(&self.name, Reason::CostTooHigh),
        }
    }

    pub(super) fn enforce(&self, refusal: Refusal) -> Result<(), Refusal> {
        self.telemetry.refused(&refusal, self.dry_run);
        if self.dry_run { Ok(()) } else { Err(refusal) }
    }

    /// A request that will not wait has no turn to give back, so it needs no booking.
    pub(super) async fn decide_without_waiting(
        self: &Arc<Self>,
        key: &Key,
        cost: u64,
    ) -> Result<(), Refusal> {
        let question =
            Question { cost, wants_details: false, ..self.plain_question(key, Op::Take) };
        match self.decide(&question).await {
            Ok(Some((outcome, _))) if !matches!(outcome.verdict, Verdict::Go(_)) => {
                self.enforce(self.refusal(&outcome))
            }
            Ok(_) => {
                self.telemetry.admitted();
                Ok(())
            }
            Err(refusal) => self.enforce(refusal),
        }
    }

    /// Asks the backend, or follows the failure policy. `Ok(None)` admits without counting.
    pub(super) async fn decide(
        self: &Arc<Self>,
        question: &Question<'_>,
    ) -> Result<Option<(Outcome, Counter)>, Refusal> {
        if let Some(table) = &self.table {
            return Ok(Some((self.run_question(table, question), Counter::Backend)));
        }
        let probe = || self.probe(question.key.clone());
        if let Some(outcome) = self.breaker.guard(pin!(self.ask_backend(question)), probe).await {
            return Ok(Some((outcome, Counter::Backend)));
        }
        match self.breaker.policy {
            OnFailure::Local => {
                Ok(Some((self.run_question(self.fallback(), question), Counter::Fallback)))
            }
            OnFailure::Allow => Ok(None),
            OnFailure::Refuse => Err(Refusal::new(&self.name, Reason::Unavailable)),
        }
    }

    /// An operator's call, which wants to hear of a failure.
    pub(super) async fn manage(&self, key: &Key, op: Op) -> Result<Outcome, Error> {
        let question = self.plain_question(key, op);
        if let Some(fallback) = self.fallback.get().filter(|_| op == Op::Reset) {
            self.run_question(fallback, &question);
        }
        self.breaker.in_time(pin!(self.ask_backend(&question))).await
    }

    /// Starts a refund or an extra charge with whoever made the first charge.
    pub(super) fn settle(&self, question: &Question<'_>, counter: Counter) -> Reply<Outcome> {
        let table = match counter {
            Counter::Backend => self.table.as_deref(),
            Counter::Fallback => Some(self.fallback()),
        };
        match table {
            Some(table) => Reply::ready(Ok(self.run_question(table, question))),
            None if self.breaker.is_down() => Reply::ready(Err(Error::unavailable("it is down"))),
            None => self.send(question),
        }
    }

    fn plain_question<'a>(&self, key: &'a Key, op: Op) -> Question<'a> {
        let (fingerprint, patience) = (self.name.fingerprint(key), Patience::NONE);
        Question { key, fingerprint, given: None, op, cost: 0, patience, wants_details: true }
    }

    /// A backend that stores quotas applies those of single keys itself.
    pub(super) fn quota_to_send(&self, question: &Question<'_>) -> Quota {
        let key = self.backend.quotas().is_none().then_some(question.fingerprint);
        self.quotas.get(key, question.given)
    }

    pub(super) fn request<'a>(
        &'a self,
        question: &Question<'a>,
        quota: &'a Quota,
    ) -> RateRequest<'a> {
        RateRequest {
            limiter: &self.name,
            key: question.key,
            fingerprint: question.fingerprint,
            step: question.step(quota),
            deadline: self.breaker.deadline,
        }
    }

    fn send(&self, question: &Question<'_>) -> Reply<Outcome> {
        self.backend.decide(&self.request(question, &self.quota_to_send(question)))
    }

    pub(super) async fn refresh_quota(&self) -> Result<(), Error> {
        self.quotas.refresh(self.backend.quotas(), &self.breaker, &self.name).await
    }

    /// For when the backend is down.
    pub(super) fn note_stored_quota(&self, key: Fingerprint, outcome: &Outcome) {
        if self.backend.quotas().is_some() {
            let stored = outcome.details.as_ref().filter(|details| details.quota_is_stored);
            self.quotas.remember(Some(key), stored.map(|details| details.budget.quota));
        }
    }

    async fn ask_backend(&self, question: &Question<'_>) -> Result<Outcome, Error> {
        self.refresh_quota().await?;
        let outcome = self.send(question).await?;
        self.note_stored_quota(question.fingerprint, &outcome);
        Ok(outcome)
    }

    fn fallback(&self) -> &Table {
        self.fallback
            .get_or_init(|| LocalBackend::builder().clock(self.clock.clone()).build().table)
    }

    /// Probes with the key that failed, since on a cluster other keys may live on healthy nodes.
    pub(super) fn probe(
        self: &Arc<Self>,
        key: Key,
    ) -> impl Fn() -> Option<BoxFuture<Result<(), Error>>> + use<> {
        let core = Arc::downgrade(self);
        move || {
            let (core, key) = (core.upgrade()?, key.clone());
            Some(Box::pin(async move {
                core.ask_backend(&core.plain_question(&key, Op::Probe)).await.map(drop)
            }))
        }
    }
}
