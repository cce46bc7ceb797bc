//! Probing a backend that is down, and charging it afterwards.

use std::sync::Arc;

use futures_util::future::join_all;

use super::{fallback::Fallback, remote::Remote, subject::Subject, unsynced::UnsyncedCharge};
use crate::{
    algorithm::{Op, Step, Wants},
    error::Error,
    key::Key,
    limiter::failure::{Breaker, CAUGHT_UP_AT_ONCE, Guarded, Location},
};

/// A charge that the backend fails on more often than this, though it answers probes, is given up.
const MAX_FAILURES: u8 = 5;

impl Remote {
    async fn pay(&self, fallback: &Fallback, charge: &UnsyncedCharge) -> Result<(), Error> {
        let Some((cost, lasts)) = fallback.still_counts(charge) else { return Ok(()) };
        let step = Step::plain(Op::Fill { lasts }, cost, Wants::Budget);
        let (subject, sent) = (&charge.subject, self.moment(&charge.subject));
        let reply = self.backend.decide(&self.request(subject, step));
        if let Some(outcome) = self.breaker.catching_up(reply).await? {
            self.learn(subject, step, sent, &outcome);
        }
        Ok(())
    }
}

impl Guarded for Remote {
    fn breaker(&self) -> &Breaker {
        &self.breaker
    }

    fn locate<'a>(&'a self, key: Option<&'a Key>) -> Location<'a> {
        Location { limiter: &self.name, key, shards: self.backend.abilities().shards }
    }

    async fn refresh(&self) -> Result<(), Error> {
        self.quotas.refresh(self.backend.quotas(), &self.breaker, &self.name).await
    }

    async fn probe_key(self: &Arc<Self>, key: Key) -> Result<(), Error> {
        let step = Step::plain(Op::Probe, 0, Wants::Budget);
        let subject = Subject { fingerprint: self.name.fingerprint(&key), key, given: None };
        self.backend.decide(&self.request(&subject, step)).await.map(drop)
    }

    fn is_behind(&self) -> bool {
        self.fallback.as_ref().is_some_and(|fallback| fallback.unsynced.is_any())
    }

    async fn catch_up(
        self: &Arc<Self>,
        is_up: &(dyn Fn(Option<&Key>) -> bool + Sync),
    ) -> Result<(), (Key, Error)> {
        let Some(fallback) = &self.fallback else { return Ok(()) };
        if is_up(None) && !self.quotas.reads.is_fresh() {
            // The quota may have changed, or never have been seen.
            let _ = self.breaker.catching_up(self.refresh()).await;
        }
        let (mut due, mut failure) =
            (fallback.unsynced.take_if(|it| is_up(Some(&it.subject.key))), None);
        while !due.is_empty() && failure.is_none() {
            let charges = due.split_off(due.len().saturating_sub(CAUGHT_UP_AT_ONCE));
            let results = join_all(charges.iter().map(|charge| self.pay(fallback, charge))).await;
            let mut given_up = 0;
            for (charge, error) in charges.into_iter().zip(results.into_iter().map(Result::err)) {
                let Some(error) = error else { continue };
                failure.get_or_insert_with(|| (charge.subject.key.clone(), error));
                if charge.failures < MAX_FAILURES {
                    fallback.owe(UnsyncedCharge { failures: charge.failures + 1, ..charge });
                } else {
                    given_up += 1;
                }
            }
            if let Some((_, error)) = failure.as_ref().filter(|_| given_up > 0) {
                self.breaker.telemetry.log_given_up(given_up, error);
            }
        }
        due.into_iter().for_each(|charge| fallback.owe(charge));
        failure.map_or(Ok(()), Err)
    }
}
