//! Asking the backends that are not tables, under each limiter's deadline and failure policy.

use std::{pin::pin, sync::Arc};

use smallvec::SmallVec;

use super::{
    claim::{Answer, Claim, Counter, Stage},
    core::Core,
};
use crate::{
    algorithm::{Op, Outcome, Patience, Step, Verdict, Wants},
    backend::AllOrNothing,
    error::Error,
    key::Key,
    limiter::OnFailure,
    refusal::RETRY_HINT,
};

/// Asks part after part, until one refuses. They are charged while `answer` is still to go.
pub(super) async fn ask_all(claims: &mut [Claim<'_>], mut answer: Answer) -> Answer {
    let is_due = |claim: &&mut Claim<'_>| claim.stage == Stage::Open && claim.core.table.is_none();
    let mut list: SmallVec<[_; 4]> = claims.iter_mut().filter(is_due).collect();
    // Those in this process go first, so that their refusals never reach a remote backend. Dry runs
    // go last, and only with a request that goes.
    list.sort_by_key(|claim| (claim.core.dry_run, !claim.core.backend.is_local()));
    let (mut rest, mut may_join) = (&mut list[..], true);
    while let [first, ..] = rest
        && (answer == Answer::Go || (answer == Answer::Wait && first.is_pending()))
    {
        let length = if may_join { gather_part(rest) } else { 1 };
        let ((part, later), charges) = (rest.split_at_mut(length), answer == Answer::Go);
        if !later.is_empty() {
            part.iter_mut().for_each(|claim| claim.wants = claim.wants.max(Wants::Receipt));
        }
        if let [only] = part {
            ask_one(only, only.step(charges)).await;
        } else if !Box::pin(ask_together(part, charges)).await {
            // Each has a failure policy of its own, so they are asked in turn.
            may_join = false;
            continue;
        }
        let theirs = part.iter().map(|claim| claim.answer_to(claim.outcome.verdict)).max();
        answer = answer.max(theirs.filter(|_| part[0].is_pending()).unwrap_or(Answer::Go));
        if charges && theirs == Some(Answer::Go) {
            part.iter_mut().for_each(|claim| claim.stage = Stage::Charged);
        }
        rest = &mut rest[length..];
    }
    answer
}

/// Moves the claims that can share one atomic call with the first behind it, and counts them all.
fn gather_part(claims: &mut [&mut Claim<'_>]) -> usize {
    let server = |claim: &Claim<'_>| all_or_nothing(claim).map(AllOrNothing::server);
    let (first, mut length) = (server(claims[0]), 1);
    for index in 1..claims.len() {
        // A backend looks at each count once, so it would not see that two claims add up.
        let is_new = claims[..length].iter().all(|it| it.fingerprint != claims[index].fingerprint);
        if is_new && first.is_some() && first == server(claims[index]) {
            claims[length..=index].rotate_right(1);
            length += 1;
        }
    }
    length
}

fn all_or_nothing<'a>(claim: &'a Claim<'_>) -> Option<&'a dyn AllOrNothing> {
    let Core { backend, breaker, dry_run, .. } = &**claim.core;
    backend.abilities().all_or_nothing.filter(|_| !dry_run && !breaker.is_down())
}

/// Says whether the backend answered.
async fn ask_together(part: &mut [&mut Claim<'_>], charges: bool) -> bool {
    let strictest = part.iter().min_by_key(|claim| claim.core.breaker.deadline);
    let Some((strictest, backend)) = strictest.zip(all_or_nothing(part[0])) else { return false };
    let call = async {
        for claim in &*part {
            refresh_quota(&claim.core).await?;
        }
        let requests = part.iter().map(|claim| claim.request(claim.step(charges)));
        backend.decide_all(&requests.collect::<Vec<_>>()).await
    };
    let Claim { core, key, .. } = &**strictest;
    let Some(outcomes) = core.breaker.guard(pin!(call), core, key, probe).await else {
        return false;
    };
    for (claim, outcome) in part.iter_mut().zip(outcomes) {
        // Where the refusal of one was remembered, the backend has not been asked about the others.
        if outcome.budget.is_some() {
            note_stored_quota(claim, &outcome);
        }
        (claim.outcome, claim.answered_by) = (outcome, Counter::Backend);
    }
    true
}

/// Asks the claim's backend, or follows the failure policy.
pub(super) async fn ask_one(claim: &mut Claim<'_>, step: Step) {
    let Claim { core, key, .. } = &*claim;
    let outcome = core.breaker.guard(pin!(call(claim, step)), core, key, probe).await;
    (claim.outcome, claim.answered_by) = match (outcome, claim.core.breaker.policy) {
        (Some(outcome), _) => (outcome, Counter::Backend),
        (None, OnFailure::Local) => {
            claim.ask_table(step, &mut None);
            (claim.outcome, Counter::Fallback)
        }
        (None, OnFailure::Allow) => (Outcome::PASSED, Counter::Nobody),
        (None, OnFailure::Refuse) => (Outcome::bare(Verdict::NotYet(RETRY_HINT)), Counter::Nobody),
    };
}

/// An operator's call, which wants to hear of a failure.
pub(super) async fn manage(core: &Arc<Core>, key: Key, op: Op) -> Result<Outcome, Error> {
    let (mut claim, step) = look_at(core, key, op);
    if op == Op::Reset && core.fallback.get().is_some() {
        claim.ask_table(step, &mut None);
    }
    core.breaker.in_time(pin!(call(&claim, step))).await
}

async fn probe(core: Arc<Core>, key: Key) -> Result<(), Error> {
    let (claim, step) = look_at(&core, key, Op::Probe);
    call(&claim, step).await.map(drop)
}

fn look_at(core: &Arc<Core>, key: Key, op: Op) -> (Claim<'_>, Step) {
    let mut claim = Claim::new(core, key, 0, Patience::NONE);
    claim.fingerprint = core.name.fingerprint(&claim.key);
    (claim, Step { op, cost: 0, patience: Patience::NONE, wants: Wants::Budget })
}

async fn call(claim: &Claim<'_>, step: Step) -> Result<Outcome, Error> {
    refresh_quota(&claim.core).await?;
    let reply = claim.core.backend.decide(&claim.request(step));
    reply.await.inspect(|outcome| note_stored_quota(claim, outcome))
}

async fn refresh_quota(core: &Core) -> Result<(), Error> {
    core.quotas.refresh(core.backend.quotas(), &core.breaker, &core.name).await
}

/// For when the backend is down.
fn note_stored_quota(claim: &Claim<'_>, outcome: &Outcome) {
    if claim.core.backend.quotas().is_some() {
        let stored = outcome.budget.filter(|_| outcome.quota_is_stored);
        claim.core.quotas.remember(Some(claim.fingerprint), stored.map(|budget| budget.quota));
    }
}
