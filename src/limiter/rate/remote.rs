//! Asking the backends that are not tables, under each limiter's deadline and failure policy.

use std::pin::pin;

use smallvec::SmallVec;

use super::{
    claim::{Answer, Claim, Counter, Stage},
    core::Core,
    handle::RateLimiter,
};
use crate::{
    algorithm::{Op, Outcome, Patience, Step, Verdict, Wants},
    backend::AllOrNothing,
    error::Error,
    key::Key,
    limiter::{
        OnFailure,
        failure::{guard, refresh_for, refresh_or_fail},
    },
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
            ask_one(only, &only.step(charges)).await;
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
    for claim in &*part {
        refresh_for(&claim.core, &claim.key).await;
    }
    let strictest = part.iter().min_by_key(|claim| claim.core.breaker.deadline);
    let Some((strictest, backend)) = strictest.zip(all_or_nothing(part[0])) else { return false };
    if part.iter().any(|claim| claim.core.breaker.is_down()) {
        return false;
    }
    let each = part.iter().map(|it| (it.request(it.step(charges)), it.core.moment(it.fingerprint)));
    let (requests, sent): (SmallVec<[_; 2]>, SmallVec<[_; 2]>) = each.unzip();
    let call = pin!(backend.decide_all(&requests));
    let Some(Some(outcomes)) = guard(&strictest.core, Some(&strictest.key), call).await else {
        return false;
    };
    // Where the refusal of one was remembered, the backend has not been asked about the others.
    if outcomes.iter().all(|outcome| !outcome.is_repeated) {
        let each = part.iter().zip(&outcomes);
        let goes = each.clone().all(|(it, outcome)| it.answer_to(outcome.verdict) == Answer::Go);
        for ((claim, outcome), sent) in each.zip(sent) {
            claim.learn(claim.step(charges && goes), sent, outcome);
        }
    }
    drop(requests);
    for (claim, outcome) in part.iter_mut().zip(outcomes) {
        (claim.outcome, claim.answered_by) = (outcome, Counter::Backend);
    }
    true
}

/// Asks the claim's backend, or follows the failure policy.
pub(super) async fn ask_one(claim: &mut Claim<'_>, step: &Step) {
    let Claim { core, key, .. } = &*claim;
    refresh_for(core, key).await;
    let outcome = guard(core, Some(key), pin!(call(claim, step))).await;
    (claim.outcome, claim.answered_by) = match (outcome, &core.fallback, core.breaker.policy) {
        (Some(outcome), ..) => (outcome, Counter::Backend),
        (None, Some(fallback), _) => (claim.ask_fallback(fallback, *step), Counter::Fallback),
        (None, None, OnFailure::Allow) => (Outcome::PASSED, Counter::Nobody),
        (None, None, _) => (Outcome::bare(Verdict::NotYet(RETRY_HINT)), Counter::Nobody),
    };
}

/// An operator's call, which wants to hear of a failure.
pub(super) async fn manage(limiter: &RateLimiter, key: Key, op: Op) -> Result<Outcome, Error> {
    let (core, mut claim) = (&limiter.core, limiter.direct_claim(key, 0, Patience::NONE));
    claim.fingerprint = core.name.fingerprint(&claim.key);
    let step = Step::plain(op, 0, Wants::Budget);
    // Here first, so that it holds on this node if the backend is down.
    if let Some(fallback) = core.fallback.as_ref().filter(|_| op == Op::Reset) {
        fallback.forget(claim.fingerprint, core.quotas.built_in());
        fallback.arrears.take_if(|debt| debt.fingerprint == claim.fingerprint);
    } else if let Some(fallback) = core.follower().filter(|_| op.moves_block())
        && let Some(outcome) = fallback.move_block(claim.fingerprint, core.quotas.built_in(), step)
    {
        claim.heed(op, &outcome);
    }
    refresh_or_fail(&**core, &claim.key).await?;
    core.breaker.in_time(pin!(call(&claim, &step))).await
}

/// The request is made twice, so that the future need not hold it.
async fn call(claim: &Claim<'_>, step: &Step) -> Result<Outcome, Error> {
    let send = || claim.core.backend.decide(&claim.request(*step));
    let sent = claim.core.moment(claim.fingerprint);
    let reply = send().await;
    if let Ok(outcome @ Outcome { is_repeated: false, .. }) = &reply {
        claim.learn(*step, sent, outcome);
    }
    reply
}
