//! The one way to decide: a list of claims, all or nothing. Nothing here waits or does I/O.
//!
//! A request goes when every limiter admits it at once. If some would make it wait, only the
//! slowest is booked, and the others are asked again at that turn. To charge those on arrival would
//! count the request long before it goes, and let a whole crowd go together later.

use std::{cmp::Reverse, slice, time::Duration};

use super::{
    claim::{Answer, Claim, Stage},
    waiters::Place,
};
use crate::{
    algorithm::{Lockout, Op, Patience, Step, Verdict, Wants},
    clock::Now,
};

/// Where a request stands. A `usize` is the place of a claim in its list.
pub(crate) enum Next {
    Go,
    Refuse(usize),
    /// The tables have given this answer, and other backends are still to be asked.
    Ask(Answer),
    /// A turn is to be booked with a backend that is not a table.
    Book(usize),
    /// From this time on its limiter's clock: for the turn that is booked, or else for a block to end.
    Wait(usize, u64, Option<Place>),
}

/// Takes a request as far as this process can at once, when it comes or after it has `waited`.
#[inline(always)]
pub(crate) fn decide(claims: &mut [Claim<'_>], waited: u64) -> Next {
    // The same code twice: for a list of one, the compiler leaves the loops out.
    match claims {
        [only] => ask_tables(slice::from_mut(only), waited),
        several => ask_several_tables(several, waited),
    }
}

#[inline(never)]
fn ask_several_tables(claims: &mut [Claim<'_>], waited: u64) -> Next {
    ask_tables(claims, waited)
}

#[inline(always)]
fn ask_tables(claims: &mut [Claim<'_>], waited: u64) -> Next {
    let (mut is_all_here, may_be_undone) = (true, claims.len() > 1);
    for claim in &mut *claims {
        claim.fingerprint = claim.core.name.fingerprint(&claim.key);
        is_all_here &= is_pending_here(claim);
        if may_be_undone && claim.core.table.is_some() {
            claim.wants = claim.wants.max(Wants::Receipt);
        }
    }
    let Some((last, others)) = claims.split_last_mut() else { return Next::Go };
    let (mut answer, mut time) = (Answer::Go, None);
    // All are looked at before any is charged, so a flood on one spent key holds nobody else's
    // tokens, even for a moment. For the last, the look and the charge are one step.
    for claim in others.iter_mut().filter(|claim| is_pending_here(claim)) {
        answer = answer.max(ask(claim, false, &mut time));
    }
    if is_pending_here(last) {
        answer = answer.max(ask(last, answer == Answer::Go, &mut time));
    }
    for claim in others {
        if answer == Answer::Go && is_pending_here(claim) {
            answer = ask(claim, true, &mut time);
        }
    }
    let is_elsewhere = |claim: &Claim<'_>| claim.stage == Stage::Open && claim.core.table.is_none();
    match answer {
        Answer::Go if is_all_here => {
            claims.iter().for_each(|claim| claim.core.telemetry.admitted());
            Next::Go
        }
        Answer::Refuse if !may_be_undone => Next::Refuse(0),
        Answer::Go | Answer::Wait if claims.iter().any(is_elsewhere) => Next::Ask(answer),
        _ => conclude(claims, answer, waited, time),
    }
}

#[inline(always)]
fn is_pending_here(claim: &Claim<'_>) -> bool {
    claim.is_pending() && claim.core.table.is_some()
}

#[inline(always)]
fn ask(claim: &mut Claim<'_>, charges: bool, system_time: &mut Option<Now>) -> Answer {
    let verdict = claim.ask_table(claim.step(charges), system_time);
    let answer = claim.answer_to(verdict);
    if charges && answer == Answer::Go {
        claim.stage = Stage::Charged;
    }
    answer
}

/// Acts on the `answer` that all the limiters together have given.
#[inline(never)]
pub(super) fn conclude(list: &mut [Claim], answer: Answer, waited: u64, now: Option<Now>) -> Next {
    let time = &mut { now };
    if answer == Answer::Go {
        for claim in list.iter_mut().filter(|it| matches!(it.stage, Stage::Open | Stage::Charged)) {
            // Last, so that a dry run counts only the requests that go, and when they go.
            if claim.core.dry_run && claim.core.table.is_some() {
                ask(claim, true, time);
            }
            claim.report();
        }
        return Next::Go;
    }
    // Here, that is because another thread came between the look and the charge.
    for claim in list.iter_mut().filter(|claim| claim.stage == Stage::Charged) {
        claim.cancel();
    }
    let index = slowest(list);
    match (answer, &mut list[index]) {
        (Answer::Wait, claim) if claim.core.table.is_some() => {
            let (step, attempt) = Attempt::start(claim, waited);
            claim.ask_table(step, time);
            attempt.end(claim, index)
        }
        (Answer::Wait, _) => Next::Book(index),
        _ => Next::Refuse(index),
    }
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

/// An attempt to book a turn, whatever the backend.
pub(super) struct Attempt {
    offered: Duration,
    waited: u64,
    place: Option<Place>,
}

impl Attempt {
    /// Takes a place among the waiters *before* the turn is booked, so that nothing has to be
    /// undone when there is none.
    pub(super) fn start(claim: &Claim<'_>, waited: u64) -> (Step, Self) {
        let left =
            Patience { nanos: claim.patience.nanos.saturating_sub(waited), ..claim.patience };
        let (place, patience) = match claim.sleeps {
            true => claim.core.waiters.join(claim.fingerprint, left),
            false => (None, left),
        };
        // To find no place is not to have used up the quota.
        let lockout = if patience == left { claim.core.lockout } else { Lockout::NONE };
        let step = Step { op: Op::Take, patience, lockout, ..claim.step(true) };
        (step, Self { offered: claim.delay(), waited, place })
    }

    pub(super) fn end(self, claim: &mut Claim<'_>, index: usize) -> Next {
        match claim.outcome.verdict {
            Verdict::Go(_) => {
                claim.stage = Stage::Booked;
                claim.report();
                let sleep = || Next::Wait(index, claim.core.clock.steady_nanos(), self.place);
                // One that does not sleep is booked only where it is the request's only claim.
                return if claim.sleeps { sleep() } else { Next::Go };
            }
            Verdict::NotYet(wait) if claim.may_be_held(wait, self.waited) => {
                // The quota's own queue does not bound those who have booked nothing.
                let join = || claim.core.waiters.join(claim.fingerprint, Patience::ENDLESS).0;
                if let Some(place) = self.place.or_else(join) {
                    return Next::Wait(index, claim.core.clock.steady_nanos(), Some(place));
                }
            }
            // The cost does fit. It is only that the request cannot wait so long any more.
            Verdict::Never if !self.offered.is_zero() && !claim.outcome.is_closed() => {
                claim.outcome.verdict = Verdict::NotYet(self.offered);
            }
            _ => {}
        }
        Next::Refuse(index)
    }
}
