//! Any backend but the table: each call has a deadline, and the failure policy stands behind it.

use std::{
    pin::pin,
    sync::{Arc, OnceLock},
};

use super::{
    backlog::Backlog,
    fallback::{Fallback, Moment},
    subject::Subject,
    unsynced::Unsynced,
};
use crate::{
    algorithm::{AnsweredBy, Op, Outcome, Step, Verdict, Wants},
    backend::{Own, RateBackend, RateRequest},
    clock::Clock,
    error::Error,
    limiter::{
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
    pub(super) clock: Clock,
    pub(super) quotas: Arc<Settings<Quota>>,
    pub(super) breaker: Breaker,
    /// From when the policy first is [`OnFailure::Local`].
    pub(super) fallback: OnceLock<Fallback>,
    nodes: usize,
    pub(super) unsynced: Unsynced,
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
        Arc::new(Self {
            name: name.clone(),
            backend: Arc::clone(backend),
            clock: backend.clock(),
            quotas: Arc::clone(quotas),
            breaker: Breaker::new(options, telemetry.clone()),
            fallback: OnceLock::new(),
            nodes: options.nodes,
            unsynced: Unsynced::default(),
            has_store: backend.quotas().is_some(),
        })
    }

    pub(super) fn set_policy(&self, policy: OnFailure) {
        if policy == OnFailure::Local {
            let (clock, telemetry) = (self.clock.clone(), self.breaker.telemetry.clone());
            self.fallback.get_or_init(|| Fallback::new(clock, self.nodes, telemetry));
        }
        self.breaker.policy.store(policy);
    }

    /// The fallback, if it is to decide while the backend is down.
    pub(super) fn stand_in(&self) -> Option<&Fallback> {
        self.fallback.get().filter(|_| self.breaker.policy.load() == OnFailure::Local)
    }

    pub(super) fn reads(&self) -> Option<&Reads> {
        self.has_store.then_some(&self.quotas.reads)
    }

    /// The fallback, if it follows the backend. One in this process does not fail for a while.
    pub(super) fn follower(&self) -> Option<&Fallback> {
        self.fallback.get().filter(|_| !self.backend.is_local())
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

    /// `None` if the backend fails or is down.
    pub(super) async fn try_to_ask(
        self: &Arc<Self>,
        subject: &Subject,
        step: Step,
    ) -> Option<Outcome> {
        refresh_for(self, Self::reads, &subject.key).await;
        self.catch_up_on(subject).await;
        guard(self, Some(&subject.key), pin!(self.call(subject, step))).await
    }

    pub(super) async fn ask(self: &Arc<Self>, subject: &Subject, step: Step) -> Outcome {
        let uncounted =
            |verdict| Outcome { answered_by: AnsweredBy::Nobody, ..Outcome::bare(verdict) };
        match (self.try_to_ask(subject, step).await, self.stand_in()) {
            (Some(outcome), _) => outcome,
            (None, Some(fallback)) => self.ask_fallback(fallback, subject, step),
            (None, None) if self.breaker.policy.load() == OnFailure::Allow => {
                uncounted(Verdict::AT_ONCE)
            }
            (None, None) => uncounted(Verdict::NotYet(RETRY_HINT)),
        }
    }

    pub(super) async fn manage(
        self: &Arc<Self>,
        subject: &Subject,
        step: Step,
    ) -> Result<Outcome, Error> {
        let (key, quota) = (subject.fingerprint, &self.quotas.built_in());
        // Here first, so that it holds on this node if the backend is down.
        if step.op == Op::Reset {
            self.fallback.get().inspect(|fallback| fallback.forget(key, quota));
            self.unsynced.forget(key);
        } else if let Some(fallback) = self.follower().filter(|_| step.op.moves_block()) {
            fallback.move_block(key, quota, step);
        }
        if let Some(reads) = self.reads() {
            refresh_or_fail(&**self, reads, &subject.key).await?;
        }
        self.catch_up_on(subject).await;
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
        self.fallback.get().map_or_else(Moment::default, |it| it.moment(subject.fingerprint))
    }

    /// Keeps what the backend has answered, for when it is down.
    pub(super) fn learn(&self, subject: &Subject, step: Step, sent: Moment, outcome: &Outcome) {
        if outcome.is_old_news {
            return;
        }
        let tells_of_quota = outcome.budget.is_some() || !outcome.quota_is_stored;
        if self.has_store && tells_of_quota && subject.booked_under(step).is_none() {
            let stored = outcome.budget.filter(|_| outcome.quota_is_stored);
            let own =
                stored.map(|it| Own { value: it.quota, temporary_for: outcome.temporary_for });
            self.quotas.remember(subject.fingerprint, own);
        }
        if let Some(fallback) = self.follower() {
            let key = subject.fingerprint;
            let is_newest = sent == fallback.moment(key) && !self.unsynced.has(key);
            fallback.learn(key, &self.request(subject, step).quota, &step, is_newest, outcome);
        }
    }

    /// The one that applies while the backend is down.
    pub(super) fn quota_here(&self, subject: &Subject) -> Quota {
        *self.quotas.get(Some(subject.fingerprint), subject.given.as_ref(), &mut None)
    }

    pub(super) fn ask_fallback(
        self: &Arc<Self>,
        fallback: &Fallback,
        subject: &Subject,
        step: Step,
    ) -> Outcome {
        let quota = subject.booked_under(step).unwrap_or_else(|| self.quota_here(subject));
        let (outcome, given) = (fallback.decide(subject.fingerprint, &quota, step), subject.given);
        match step.op {
            _ if self.backend.is_local() => {}
            Op::Refund(receipt) | Op::Unbook(receipt) if outcome.verdict == Verdict::AT_ONCE => {
                let counts = fallback.still_counts_of(&receipt, &quota, step.cost);
                self.add_to_backlog(subject, |it| it.refund(given, quota, counts));
            }
            _ if step.charged(outcome.verdict) > 0 => {
                let has_receipt = step.wants > Wants::Verdict || outcome.verdict.wait() > 0;
                self.add_to_backlog(subject, |it| it.admit(given, quota, step.cost, has_receipt));
            }
            _ => {}
        }
        Outcome { answered_by: AnsweredBy::Fallback, ..outcome }
    }

    pub(super) fn add_to_backlog(
        self: &Arc<Self>,
        subject: &Subject,
        add: impl FnOnce(&mut Backlog),
    ) {
        let matters = |old: &Backlog| {
            let counts = |tally| self.fallback.get()?.still_counts(old.subject.fingerprint, tally);
            old.tallies.iter().any(|tally| counts(tally).is_some())
        };
        if self.unsynced.add(subject, matters, add).is_err() {
            self.breaker.telemetry.log_too_many_unsynced();
        }
        if self.unsynced.is_any() {
            self.start_probing();
        }
    }
}
