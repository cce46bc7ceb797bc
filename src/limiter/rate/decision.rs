//! The one way to decide: a list of claims, all or nothing. Nothing here waits or does I/O.
//!
//! A request goes when every limiter admits it at once. If some would make it wait, only the
//! slowest is booked, and the others are asked again at that turn. To charge those on arrival would
//! count the request long before it goes, and let a whole crowd go together later.

use std::{cmp::Reverse, slice, time::Duration};

use super::{
    claim::{Answer, Claim, Stage, Terms},
    waiters::Place,
};
use crate::{
    algorithm::{Op, Step, Verdict},
    clock::Now,
};

/// Where a request stands. A number is the place of a claim in its list.
pub(crate) enum Next {
    Go,
    Refuse(usize),
    /// The tables have given this answer, and other backends are still to be asked.
    Ask(Answer),
    /// A turn is to be booked with a backend that is not a table.
    Book(usize),
    /// A turn was booked at `since`, on that limiter's clock.
    Sleep {
        index: usize,
        since: u64,
        _place: Option<Place>,
    },
}

/// One round: takes a request as far as this process can at once, when it comes or after a wait.
#[inline(always)]
pub(crate) fn decide(claims: &mut [Claim<'_>], terms: &Terms) -> Next {
    // The same code twice: for a list of one, the compiler leaves the loops out.
    match claims {
        [only] => ask_tables(slice::from_mut(only), terms),
        several => ask_several_tables(several, *terms),
    }
}

#[inline(never)]
fn ask_several_tables(claims: &mut [Claim<'_>], terms: Terms) -> Next {
    ask_tables(claims, &terms)
}

#[inline(always)]
fn ask_tables(claims: &mut [Claim<'_>], terms: &Terms) -> Next {
    for claim in &mut *claims {
        claim.hash_key();
    }
    let is_all_here = claims.iter().all(Claim::is_pending_here);
    let Some((last, others)) = claims.split_last_mut() else { return Next::Go };
    let (mut answer, mut system_time) = (Answer::Go, None);
    let (with_receipt, time) = (&terms.refundable_if(!others.is_empty()), &mut system_time);
    // All are looked at before any is charged, so a flood on one spent key holds nobody else's
    // tokens, even for a moment. For the last, the look and the charge are one step.
    for claim in &mut *others {
        answer = answer.max(ask_if_here(claim, Op::Check, terms, time));
    }
    answer = answer.max(ask_if_here(last, answer.next_op(terms), with_receipt, time));
    for claim in others {
        if answer == Answer::Go {
            answer = ask_if_here(claim, answer.next_op(terms), with_receipt, time);
        }
    }
    match (answer, &*claims) {
        (Answer::Go, _) if is_all_here => {
            claims.iter().for_each(|claim| claim.core.telemetry.admitted());
            Next::Go
        }
        (Answer::Refuse, [_]) => Next::Refuse(0),
        _ => after_tables(claims, answer, *terms, system_time),
    }
}

#[inline(never)]
fn after_tables(
    claims: &mut [Claim<'_>],
    answer: Answer,
    terms: Terms,
    system_time: Option<Now>,
) -> Next {
    let is_elsewhere = |claim: &Claim<'_>| claim.stage == Stage::Open && !claim.has_table();
    if answer != Answer::Refuse && claims.iter().any(is_elsewhere) {
        return Next::Ask(answer);
    }
    conclude(claims, answer, &terms, system_time)
}

#[inline(always)]
fn ask_if_here(claim: &mut Claim<'_>, op: Op, terms: &Terms, time: &mut Option<Now>) -> Answer {
    if claim.is_pending_here() { ask(claim, op, terms, time) } else { Answer::Go }
}

#[inline(always)]
fn ask(claim: &mut Claim<'_>, op: Op, terms: &Terms, system_time: &mut Option<Now>) -> Answer {
    let answer = Answer::of(claim.ask_table(claim.step(op, terms), system_time), terms);
    if answer == Answer::Go && !matches!(op, Op::Check) {
        claim.stage = Stage::Charged;
    }
    answer
}

/// Ends a round in which the limiters together have given `answer`.
pub(super) fn conclude(
    claims: &mut [Claim<'_>],
    answer: Answer,
    terms: &Terms,
    system_time: Option<Now>,
) -> Next {
    if answer == Answer::Go {
        return go(claims, terms, system_time);
    }
    // Another thread came between the look and the charge.
    for claim in claims.iter_mut().filter(|claim| claim.stage == Stage::Charged) {
        claim.cancel();
    }
    let slowest = slowest(claims);
    match answer {
        Answer::Wait if claims[slowest].has_table() => {
            book_here(claims, slowest, terms, system_time)
        }
        Answer::Wait => Next::Book(slowest),
        _ => Next::Refuse(slowest),
    }
}

fn go(claims: &mut [Claim<'_>], terms: &Terms, mut system_time: Option<Now>) -> Next {
    for claim in
        claims.iter_mut().filter(|claim| matches!(claim.stage, Stage::Open | Stage::Charged))
    {
        // Last, so that a dry run counts only the requests that go, and when they go.
        if claim.is_dry_run() && claim.has_table() {
            ask(claim, Op::Take, &terms.for_dry_run(), &mut system_time);
        }
        claim.report(terms);
    }
    Next::Go
}

/// The claim that keeps the request out for longest. Any refusal comes before any wait.
fn slowest(claims: &[Claim<'_>]) -> usize {
    let length = |claim: &Claim<'_>| match claim.outcome.verdict {
        Verdict::Go(wait) => (false, wait),
        Verdict::NotYet(wait) => (true, wait),
        Verdict::Never => (true, Duration::MAX),
    };
    let pending = claims.iter().enumerate().filter(|(_, claim)| claim.is_pending());
    pending.min_by_key(|(_, claim)| Reverse(length(claim))).map_or(0, |(index, _)| index)
}

fn book_here(
    claims: &mut [Claim<'_>],
    index: usize,
    terms: &Terms,
    mut system_time: Option<Now>,
) -> Next {
    let (step, attempt) = Attempt::start(&claims[index], terms);
    claims[index].ask_table(step, &mut system_time);
    attempt.end(&mut claims[index], index, terms)
}

/// An attempt to book a turn, whatever the backend.
pub(super) struct Attempt {
    offered: Duration,
    place: Option<Place>,
}

impl Attempt {
    /// Takes a place among the waiters *before* the turn is booked, so that nothing has to be
    /// undone when there is none.
    pub(super) fn start(claim: &Claim<'_>, terms: &Terms) -> (Step, Self) {
        let (place, patience) = claim.core.waiters.join(claim.fingerprint, terms.patience_left());
        (Step { patience, ..claim.step(Op::Take, terms) }, Self { offered: claim.delay(), place })
    }

    pub(super) fn end(self, claim: &mut Claim<'_>, index: usize, terms: &Terms) -> Next {
        match claim.outcome.verdict {
            Verdict::Go(_) => {
                claim.stage = Stage::Booked;
                claim.report(terms);
                let since = claim.core.clock.steady_nanos();
                return Next::Sleep { index, since, _place: self.place };
            }
            // The cost does fit. It is only that the request cannot wait so long any more.
            Verdict::Never if !self.offered.is_zero() && !claim.is_closed() => {
                claim.outcome.verdict = Verdict::NotYet(self.offered);
            }
            _ => {}
        }
        Next::Refuse(index)
    }
}
