//! Rules on one Redis server are decided in one script call, so that none of them is charged, even
//! for a moment, unless all are.

use std::{any::Any, pin::pin, sync::Arc};

use super::{
    booking::Denial,
    claim::{Claim, Terms},
    core::{Core, Counter},
};
use crate::{
    algorithm::{Op, Outcome, Verdict},
    backend::redis::RedisBackend,
    error::Error,
};

pub(super) struct Group<'a> {
    backend: RedisBackend,
    claims: Vec<&'a mut Claim>,
}

fn redis(core: &Core) -> Option<&RedisBackend> {
    let backend: &dyn Any = &*core.backend;
    backend.downcast_ref().filter(|_| !core.dry_run && !core.breaker.is_down())
}

impl<'a> Group<'a> {
    /// The claims that can go with the first one on Redis, if any can.
    pub(super) fn among(claims: &'a mut [Claim]) -> Option<Self> {
        let mut on_redis = claims.iter().filter_map(|claim| redis(&claim.core));
        let first = on_redis.next()?;
        let backend = on_redis.find(|other| first.decides_together_with(other))?.clone();
        let mut members = Vec::<&mut Claim>::new();
        for claim in claims {
            // The script looks at each counter once, so it would not see that two claims add up.
            let is_repeat = members.iter().any(|other| other.fingerprint == claim.fingerprint);
            if !is_repeat
                && redis(&claim.core).is_some_and(|other| backend.decides_together_with(other))
            {
                members.push(claim);
            }
        }
        Some(Self { backend, claims: members })
    }

    /// If Redis fails, it leaves the claims uncharged, to be asked in turn under their own policies.
    pub(super) async fn charge(mut self, terms: Terms) -> Result<(), Denial> {
        let strictest = self.claims.iter().min_by_key(|claim| claim.core.breaker.deadline);
        let Some((core, key)) = strictest.map(|claim| (Arc::clone(&claim.core), claim.key.clone()))
        else {
            return Ok(());
        };
        let outcomes = core.breaker.guard(pin!(self.ask(terms)), || core.probe(key)).await;
        let outcomes = outcomes.unwrap_or_default();
        let all_go = outcomes.iter().all(|outcome| matches!(outcome.verdict, Verdict::Go(_)));
        let mut denial = None;
        for (claim, outcome) in self.claims.into_iter().zip(&outcomes) {
            if outcome.details.is_some() {
                claim.core.note_stored_quota(claim.fingerprint, outcome);
            }
            if let Err(refusal) = claim.absorb(outcome, all_go.then_some(Counter::Backend)) {
                denial = Some(Denial::longer(denial, refusal, claim));
            }
        }
        denial.map_or(Ok(()), Err)
    }

    async fn ask(&mut self, terms: Terms) -> Result<Vec<Outcome>, Error> {
        let cores: Vec<_> = self.claims.iter().map(|claim| Arc::clone(&claim.core)).collect();
        for core in &cores {
            core.refresh_quota().await?;
        }
        let questions: Vec<_> =
            self.claims.iter_mut().map(|claim| claim.prepare(Op::Take, terms)).collect();
        let asked = || cores.iter().zip(&questions);
        let quotas: Vec<_> = asked().map(|(core, question)| core.quota_to_send(question)).collect();
        let requests =
            asked().zip(&quotas).map(|((core, question), quota)| core.request(question, quota));
        self.backend.decide_together(&requests.collect::<Vec<_>>()).await
    }
}
