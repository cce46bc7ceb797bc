//! Deciding a list of claims, all or nothing. Nothing here waits.
//!
//! A request goes when every limiter admits it at once. If some would make it wait, it joins only
//! the slowest's line, and the others are asked again at that turn. To charge those on arrival would
//! count the request long before it goes, and let a whole crowd go together later.

use std::cmp::Reverse;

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
pub(crate) fn decide(claims: &mut [Claim<'_>]) -> Next {
    let mut answer = Answer::Go;
    for claim in &mut *claims {
        claim.core.registration.note_use();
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
        answer = answer.max(claim.ask_now(false, wants, time).unwrap_or(answer));
    }
    if last.is_pending() {
        answer = answer.max(last.ask_now(answer == Answer::Go, wants, time).unwrap_or(answer));
    }
    for claim in others.iter_mut().filter(|claim| claim.stage == Stage::Asked && !claim.is_dry_run)
    {
        if answer == Answer::Go {
            // Another thread may have emptied a stock since the look.
            claim.stage = Stage::Unasked;
            answer = claim.ask_now(true, wants, time).unwrap_or(answer);
        }
    }
    conclude(claims, answer)
}

/// Acts on the `answer` that the limiters have given so far.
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
