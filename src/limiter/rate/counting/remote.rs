//! Any backend but the table: each call has a deadline, and the failure policy stands behind it.

use std::{pin::pin, sync::Arc};

use tokio::runtime::Handle;

use super::{
    fallback::{Fallback, Moment},
    subject::Subject,
    unsynced::UnsyncedCharge,
};
use crate::{
    algorithm::{AnsweredBy, Op, Outcome, Step, Verdict, Wants},
    backend::{RateBackend, RateRequest, Reply},
    error::Error,
    limiter::{
        background::no_runtime,
        failure::{Breaker, Guarded, guard},
        options::{OnFailure, Options},
        settings::{Reads, Settings, refresh_for, refresh_or_fail},
        telemetry::Telemetry,
    },
    name::Name,
    quota::Quota,
    refusal::RETRY_HINT,
};

pub(super) struct Remote {
    pub(super) name: Name,
    pub(super) backend: Arc<dyn RateBackend>,
    pub(super) quotas: Arc<Settings<Quota>>,
    pub(super) breaker: Breaker,
    /// Under [`OnFailure::Local`].
    pub(super) fallback: Option<Fallback>,
    /// The backend stores quotas, and applies those of single keys itself.
    has_store: bool,
}

impl Remote {
    pub(super) fn new(
        name: &Name,
        backend: &Arc<dyn RateBackend>,
        quotas: &Arc<Settings<Quota>>,
        telemetry: &Telemetry,
        options: &Options,
    ) -> Arc<Self> {
        let fallback = || Fallback::new(backend.clock(), options.nodes, telemetry.clone());
        Arc::new(Self {
            name: name.clone(),
            backend: Arc::clone(backend),
            quotas: Arc::clone(quotas),
            breaker: Breaker::new(options, telemetry.clone()),
            fallback: (options.on_failure == OnFailure::Local).then(fallback),
            has_store: backend.quotas().is_some(),
        })
    }

    pub(super) fn reads(&self) -> Option<&Reads> {
        self.has_store.then_some(&self.quotas.reads)
    }

    /// The fallback, if it follows the backend. One in this process does not fail for a while.
    fn follower(&self) -> Option<&Fallback> {
        self.fallback.as_ref().filter(|_| !self.backend.is_local())
    }

    /// A refusal that is remembered, or for a look, a block that this node knows of.
    #[inline(never)]
    pub(super) fn recall(
        &self,
        subject: &Subject,
        step: Step,
        outcome: &mut Outcome,
    ) -> Option<Verdict> {
        if step.op == Op::Peek {
            outcome.barred = self.follower()?.known_block(subject.fingerprint)?;
            return Some(outcome.verdict);
        }
        let recalled = self.backend.abilities().recall?.recall(&self.request(subject, step))?;
        let holds = self.quotas.reads.is_fresh() && !self.breaker.is_down();
        *outcome = holds.then_some(recalled)?;
        Some(outcome.verdict)
    }

    pub(super) async fn ask(self: &Arc<Self>, subject: &Subject, step: Step) -> Outcome {
        refresh_for(self, Self::reads, &subject.key).await;
        let uncounted =
            |verdict| Outcome { answered_by: AnsweredBy::Nobody, ..Outcome::bare(verdict) };
        match (
            guard(self, Some(&subject.key), pin!(self.call(subject, step))).await,
            &self.fallback,
        ) {
            (Some(outcome), _) => outcome,
            (None, Some(fallback)) => self.ask_fallback(fallback, subject, step),
            (None, None) if self.breaker.policy == OnFailure::Allow => uncounted(Verdict::AT_ONCE),
            (None, None) => uncounted(Verdict::NotYet(RETRY_HINT)),
        }
    }

    /// A refund goes to the `holder` of the charge, and an increase to whoever counts now.
    pub(super) fn send(
        self: &Arc<Self>,
        subject: &Subject,
        mut step: Step,
        holder: AnsweredBy,
    ) -> Reply<Outcome> {
        let (is_down, is_followed) =
            (self.is_down_for(Some(&subject.key)), self.follower().is_some());
        let is_here = if step.op == Op::Overdraw && is_followed {
            is_down
        } else {
            holder == AnsweredBy::Fallback
        };
        if let Some(fallback) = self.fallback.as_ref().filter(|_| is_here) {
            return Reply::ready(Ok(self.ask_fallback(fallback, subject, step)));
        }
        if is_followed {
            step.wants = Wants::Budget;
        }
        let sent = self.moment(subject);
        let reply = match is_down {
            true => Reply::ready(Err(Error::unavailable("it is down"))),
            false => self.backend.decide(&self.request(subject, step)),
        };
        // The backend's future may need a timer.
        if !reply.is_ready() && Handle::try_current().is_err() {
            return Reply::ready(Err(no_runtime()));
        }
        let (remote, subject) = (Arc::clone(self), subject.clone());
        Reply::later(async move {
            let outcome = remote.breaker.in_time(pin!(reply)).await?;
            remote.learn(&subject, step, sent, &outcome);
            Ok(outcome)
        })
    }

    pub(super) async fn manage(&self, subject: &Subject, step: Step) -> Result<Outcome, Error> {
        let (key, quota) = (subject.fingerprint, self.quotas.built_in());
        // Here first, so that it holds on this node if the backend is down.
        if let Some(fallback) = self.fallback.as_ref().filter(|_| step.op == Op::Reset) {
            fallback.forget(key, quota);
            fallback.unsynced.take_if(|charge| charge.subject.fingerprint == key);
        } else if let Some(fallback) = self.follower().filter(|_| step.op.moves_block()) {
            fallback.move_block(key, quota, step);
        }
        if let Some(reads) = self.reads() {
            refresh_or_fail(self, reads, &subject.key).await?;
        }
        self.breaker.in_time(pin!(self.call(subject, step))).await
    }

    /// The request is made twice, so that the future need not hold it.
    async fn call(&self, subject: &Subject, step: Step) -> Result<Outcome, Error> {
        let (sent, send) =
            (self.moment(subject), || self.backend.decide(&self.request(subject, step)));
        send().await.inspect(|outcome| self.learn(subject, step, sent, outcome))
    }

    pub(super) fn request<'a>(&'a self, subject: &'a Subject, step: Step) -> RateRequest<'a> {
        let Subject { key, fingerprint, given } = subject;
        let in_force = || {
            *self.quotas.get((!self.has_store).then_some(*fingerprint), given.as_ref(), &mut None)
        };
        let (quota, deadline) =
            (subject.booked_under(step).unwrap_or_else(in_force), self.breaker.deadline);
        RateRequest { limiter: &self.name, key, fingerprint: *fingerprint, quota, step, deadline }
    }

    pub(super) fn moment(&self, subject: &Subject) -> Moment {
        self.fallback.as_ref().map_or_else(Moment::default, |it| it.moment(subject.fingerprint))
    }

    /// Keeps what the backend has answered, for when it is down.
    pub(super) fn learn(&self, subject: &Subject, step: Step, sent: Moment, outcome: &Outcome) {
        if outcome.is_repeated {
            return;
        }
        let tells_of_quota = outcome.budget.is_some() || !outcome.quota_is_stored;
        if self.has_store && tells_of_quota && subject.booked_under(step).is_none() {
            let stored = outcome.budget.filter(|_| outcome.quota_is_stored);
            self.quotas.remember(Some(subject.fingerprint), stored.map(|budget| budget.quota));
        }
        if let Some(fallback) = self.follower() {
            fallback.learn(
                subject.fingerprint,
                &self.request(subject, step).quota,
                &step,
                sent,
                outcome,
            );
        }
    }

    fn ask_fallback(
        self: &Arc<Self>,
        fallback: &Fallback,
        subject: &Subject,
        step: Step,
    ) -> Outcome {
        let in_force =
            || *self.quotas.get(Some(subject.fingerprint), subject.given.as_ref(), &mut None);
        let (key, quota) =
            (subject.fingerprint, subject.booked_under(step).unwrap_or_else(in_force));
        let outcome = fallback.decide(key, &quota, step);
        match (step.op, step.charged(outcome.verdict)) {
            (Op::Refund(_) | Op::Unbook(_), _) if outcome.verdict == Verdict::AT_ONCE => {
                fallback.unsynced.forgive(key, &quota, step.cost)
            }
            (_, cost @ 1..) if !self.backend.is_local() => {
                fallback.owe(UnsyncedCharge { subject: subject.clone(), quota, cost, failures: 0 });
                self.start_probing();
            }
            _ => {}
        }
        Outcome { answered_by: AnsweredBy::Fallback, ..outcome }
    }
}
