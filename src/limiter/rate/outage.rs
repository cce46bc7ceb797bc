//! Deciding without the backend, and charging it afterwards.

use std::sync::Arc;

use futures_util::future::join_all;

use super::{
    arrears::Debt,
    claim::Claim,
    core::Core,
    fallback::{Fallback, charged},
};
use crate::{
    algorithm::{Op, Outcome, Step, Wants},
    error::Error,
    key::Key,
    limiter::failure::{Breaker, CAUGHT_UP_AT_ONCE, Guarded, Place},
};

/// A debt that the backend fails on more often than this, though it answers probes, is given up.
const MAX_FAILURES: u8 = 5;

impl Claim<'_> {
    pub(super) fn ask_fallback(&self, fallback: &Fallback, step: Step) -> Outcome {
        let (core, fingerprint) = (&self.core, self.fingerprint);
        let quota = *core.quotas.get(Some(fingerprint), self.quota.as_ref(), &mut None);
        let outcome = fallback.decide(fingerprint, &quota, step);
        match (step.op, charged(&step, outcome.verdict)) {
            (Op::Refund(_), _) => fallback.arrears.forgive(fingerprint, &quota, step.cost),
            (_, cost @ 1..) if !core.backend.is_local() => {
                let (key, given) = (self.key.clone(), self.quota);
                core.owe(fallback, Debt { key, fingerprint, quota, given, cost, failures: 0 });
                core.start_probing();
            }
            _ => {}
        }
        outcome
    }
}

impl Core {
    fn owe(&self, fallback: &Fallback, debt: Debt) {
        if fallback.arrears.add(debt, |old| fallback.still_counts(old).is_some()).is_err() {
            self.telemetry.log_arrears_full();
        }
    }

    async fn pay(&self, fallback: &Fallback, debt: &Debt) -> Result<(), Error> {
        let Some((cost, lasts)) = fallback.still_counts(debt) else { return Ok(()) };
        let step = Step::plain(Op::Fill { lasts }, cost, Wants::Budget);
        let request = self.request(&debt.key, debt.fingerprint, debt.given.as_ref(), step);
        let sent = fallback.moment(debt.fingerprint);
        if let Some(outcome) = self.breaker.catching_up(self.backend.decide(&request)).await? {
            self.learn(&request, sent, &outcome);
        }
        Ok(())
    }
}

impl Guarded for Core {
    fn breaker(&self) -> &Breaker {
        &self.breaker
    }

    fn place<'a>(&'a self, key: Option<&'a Key>) -> Place<'a> {
        Place { limiter: &self.name, key, shards: self.backend.abilities().shards }
    }

    fn is_refresh_due(&self) -> bool {
        self.has_store && self.quotas.is_old()
    }

    async fn refresh(&self) -> Result<(), Error> {
        self.quotas.refresh(self.backend.quotas(), &self.breaker, &self.name).await
    }

    async fn probe_key(self: &Arc<Self>, key: Key) -> Result<(), Error> {
        let step = Step::plain(Op::Probe, 0, Wants::Budget);
        let request = self.request(&key, self.name.fingerprint(&key), None, step);
        self.backend.decide(&request).await.map(drop)
    }

    fn is_behind(&self) -> bool {
        self.fallback.as_ref().is_some_and(|fallback| fallback.arrears.is_any())
    }

    async fn catch_up(
        self: &Arc<Self>,
        is_up: &(dyn Fn(Option<&Key>) -> bool + Sync),
    ) -> Result<(), (Key, Error)> {
        let Some(fallback) = &self.fallback else { return Ok(()) };
        if is_up(None) {
            // The quota may have changed, or never have been seen.
            let _ = self.breaker.catching_up(self.refresh()).await;
        }
        let (mut due, mut failure) = (fallback.arrears.take_if(|it| is_up(Some(&it.key))), None);
        while !due.is_empty() && failure.is_none() {
            let debts = due.split_off(due.len().saturating_sub(CAUGHT_UP_AT_ONCE));
            let results = join_all(debts.iter().map(|debt| self.pay(fallback, debt))).await;
            let mut given_up = 0;
            for (debt, error) in debts.into_iter().zip(results.into_iter().map(Result::err)) {
                let Some(error) = error else { continue };
                failure.get_or_insert_with(|| (debt.key.clone(), error));
                if debt.failures < MAX_FAILURES {
                    self.owe(fallback, Debt { failures: debt.failures + 1, ..debt });
                } else {
                    given_up += 1;
                }
            }
            if let Some((_, error)) = failure.as_ref().filter(|_| given_up > 0) {
                self.telemetry.log_given_up(given_up, error);
            }
        }
        due.into_iter().for_each(|debt| self.owe(fallback, debt));
        failure.map_or(Ok(()), Err)
    }
}
