//! The one way to decide: a list of claims, all or nothing. Nothing here waits.
//!
//! A request goes when every limiter admits it at once. If some would make it wait, it joins only
//! the slowest's line, and the others are asked again at that turn. To charge those on arrival would
//! count the request long before it goes, and let a whole crowd go together later.

use std::{cmp::Reverse, slice};

use super::claim::{Answer, Claim, Stage};
use crate::algorithm::{Verdict, Wants};

/// Where a request stands.
#[derive(Clone, Copy)]
pub(crate) enum Next {
    Go,
    Refuse {
        claim: usize,
    },
    /// Some backends are still to be asked.
    Ask {
        so_far: Answer,
    },
    Wait {
        claim: usize,
    },
}

/// Takes a request as far as it can go at once, when it comes or after it has waited.
#[inline(always)]
pub(crate) fn decide(claims: &mut [Claim<'_>]) -> Next {
    // The same code twice: for a list of one, the compiler leaves the loops out.
    match claims {
        [only] => ask_now(slice::from_mut(only)),
        several => ask_several_now(several),
    }
}

#[inline(never)]
fn ask_several_now(claims: &mut [Claim<'_>]) -> Next {
    ask_now(claims)
}

#[inline(always)]
fn ask_now(claims: &mut [Claim<'_>]) -> Next {
    let (mut answer, mut is_plain) = (Answer::Go, true);
    for claim in &mut *claims {
        claim.subject.fingerprint = claim.core.counts.name.fingerprint(&claim.subject.key);
        claim.core.registration.note_use();
        is_plain &= claim.is_pending();
        if claim.core.lines.may_have(claim.subject.fingerprint)
            && claim.is_pending()
            && claim.look_at_line()
        {
            answer = Answer::Wait;
        }
    }
    let Some((last, others)) = claims.split_last_mut() else { return Next::Go };
    // A charge may have to be undone.
    let (wants, time) =
        (if others.is_empty() { Wants::Verdict } else { Wants::Receipt }, &mut None);
    // All are looked at before any is charged, so a flood on one spent key holds nobody else's
    // tokens, even for a moment. For the last, the look and the charge are one step.
    for claim in others.iter_mut().filter(|claim| claim.is_pending()) {
        let theirs = claim.ask_now(false, wants, time);
        (answer, is_plain) = (answer.max(theirs.unwrap_or(answer)), is_plain && theirs.is_some());
    }
    if last.is_pending() {
        let theirs = last.ask_now(answer == Answer::Go, wants, time);
        (answer, is_plain) = (answer.max(theirs.unwrap_or(answer)), is_plain && theirs.is_some());
    }
    for claim in
        others.iter_mut().filter(|claim| claim.stage == Stage::Asked && !claim.core.dry_run)
    {
        if answer == Answer::Go {
            answer = claim.ask_now(true, wants, time).unwrap_or(Answer::Refuse);
        }
    }
    match answer {
        Answer::Go
            if is_plain && claims.iter().all(|claim| claim.outcome.verdict == Verdict::AT_ONCE) =>
        {
            claims.iter().for_each(|claim| claim.core.counts.telemetry.admitted());
            Next::Go
        }
        Answer::Refuse if claims.len() == 1 => Next::Refuse { claim: 0 },
        _ => conclude(claims, answer),
    }
}

/// Acts on the `answer` that the limiters have given so far.
#[inline(never)]
pub(super) fn conclude(claims: &mut [Claim<'_>], answer: Answer) -> Next {
    let is_unasked = |claim: &Claim<'_>| claim.stage == Stage::Unasked;
    if answer != Answer::Refuse
        && claims.iter().any(|claim| is_unasked(claim) && claim.is_pending())
    {
        return Next::Ask { so_far: answer };
    }
    if answer == Answer::Go {
        // Last, so that a dry run counts only the requests that go, and when they go.
        for dry_run in claims.iter_mut().filter(|claim| is_unasked(claim)) {
            dry_run.ask_now(true, Wants::Receipt, &mut None);
        }
        if claims.iter().any(is_unasked) {
            return Next::Ask { so_far: answer };
        }
        // One that has waited was reported when it joined the line.
        claims
            .iter()
            .filter(|it| matches!(it.stage, Stage::Asked | Stage::Charged))
            .for_each(Claim::report);
        return Next::Go;
    }
    // Here, that is because another thread came between the look and the charge.
    for claim in claims.iter_mut().filter(|claim| claim.stage == Stage::Charged) {
        claim.cancel();
    }
    // Any refusal comes before any wait.
    let length =
        |it: &Claim<'_>| (!matches!(it.outcome.verdict, Verdict::Go(_)), it.outcome.verdict.wait());
    let asked =
        claims.iter().enumerate().filter(|(_, claim)| claim.is_pending() && !is_unasked(claim));
    let claim = asked.min_by_key(|(_, claim)| Reverse(length(claim))).map_or(0, |(index, _)| index);
    if answer == Answer::Wait { Next::Wait { claim } } else { Next::Refuse { claim } }
}
