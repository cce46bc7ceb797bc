//! The rest of the way, for a request that has to wait for a turn or for a backend.

use std::time::Duration;

use smallvec::SmallVec;

use super::{
    claim::{Answer, Claim, Stage},
    decision::{Next, conclude, decide},
};
use crate::{
    algorithm::{AnsweredBy, Op, Outcome, Step, Verdict, Wants},
    limiter::{
        Background,
        rate::{counting::Counts, waiting::Place},
    },
    quota::SECOND,
    refusal::Refusal,
};

/// A request that takes its turn within this time keeps it, whatever has come in between.
const ON_TIME: u64 = SECOND / 100;

/// The wait for a turn that was offered within this time is taken as it is.
const FRESH_OFFER: u64 = SECOND / 4;

/// The claims of one request. If it is dropped before it is over, they are refunded.
pub(crate) struct PendingRequest<'a> {
    pub(crate) claims: SmallVec<[Claim<'a>; 1]>,
    next: Next,
    /// In the line of the claim that it waits for, and since when.
    place: Option<Box<(Place, u64)>>,
    /// In nanoseconds.
    waited: u64,
    is_over: bool,
}

impl<'a> PendingRequest<'a> {
    /// It takes its place in a line at once, so that the order is that of arrival.
    pub(crate) fn new(claims: SmallVec<[Claim<'a>; 1]>, next: Next) -> Self {
        let mut request = Self { claims, next, place: None, waited: 0, is_over: false };
        request.go_on(next);
        request
    }

    /// For a caller who waits by itself: its turns are booked, behind those of the waiters.
    pub(in crate::limiter::rate) async fn reserve(
        mut claims: SmallVec<[Claim<'a>; 1]>,
    ) -> Result<Self, Refusal> {
        for claim in &claims {
            let behind = claim.core.lines.foresee(&claim.subject, claim.step(false));
            if behind.is_some_and(|it| matches!(it.verdict, Verdict::Go(wait) if !wait.is_zero())) {
                claim.core.lines.book_all(claim.subject.fingerprint).await;
            }
        }
        let next = decide(&mut claims);
        let mut request = Self::new(claims, next);
        request.finish().await.map(|()| request)
    }

    /// Each wait books one more limiter, so a request waits at most once for each, and for blocks.
    pub(crate) async fn finish(&mut self) -> Result<(), Refusal> {
        let result = loop {
            let next = match self.next {
                Next::Go => break Ok(()),
                // The limiter has become a dry run since the request came.
                Next::Refuse { claim }
                    if self.claims[claim].core.is_dry_run() && self.claims[claim].is_pending() =>
                {
                    let claim = &mut self.claims[claim];
                    (claim.is_dry_run, claim.sleeps) = (true, false);
                    self.decide_anew()
                }
                Next::Refuse { claim } => {
                    let refusal = self.claims[claim].refusal();
                    // Awaited, so that a client who comes straight back finds the budget as it was.
                    // A refund that fails refuses too much for a while, which is the safe side.
                    let _ = Background::all_finished(self.cancel(|_| true)).await;
                    break Err(refusal);
                }
                Next::Ask { so_far } => self.ask(so_far).await,
                // Boxed, so that the future of a request that does not wait stays small.
                Next::Wait { claim } => Box::pin(self.wait(claim)).await,
            };
            self.go_on(next);
        };
        self.is_over = true;
        result
    }

    /// Starts taking charges back, the latest first.
    pub(in crate::limiter::rate) fn cancel(
        &mut self,
        is_due: fn(Stage) -> bool,
    ) -> Vec<Background> {
        let charged = self
            .claims
            .iter_mut()
            .rev()
            .filter(|it| matches!(it.stage, Stage::Charged | Stage::Booked));
        charged.filter(|claim| is_due(claim.stage)).filter_map(Claim::cancel).collect()
    }

    fn go_on(&mut self, next: Next) {
        self.next = next;
        let Next::Wait { claim: index } = next else { return };
        let (claim, mut refusal) = (&mut self.claims[index], None);
        if claim.can_wait(self.waited) {
            let (since, patience) =
                (claim.core.counts.clock.steady_nanos(), claim.patience.after(self.waited));
            match claim.core.lines.join(&claim.subject, claim.cost, patience, &claim.outcome) {
                Ok(place) => {
                    claim
                        .core
                        .counts
                        .telemetry
                        .delayed(Duration::from_nanos(claim.outcome.verdict.wait()));
                    claim.report_asking();
                    return self.place = Some(Box::new((place, since)));
                }
                Err(verdict) => (claim.is_crowded_out, refusal) = (verdict.is_none(), verdict),
            }
        }
        let wait =
            refusal.filter(|it| *it != Verdict::Never).unwrap_or(claim.outcome.verdict).wait();
        claim.outcome.put_behind(Verdict::NotYet(Duration::from_nanos(wait)));
        self.next = Next::Refuse { claim: index };
    }

    async fn ask(&mut self, so_far: Answer) -> Next {
        let now = |claims: &[Claim<'_>]| claims[0].core.counts.clock.steady_nanos();
        let asked_at = now(&self.claims);
        let answer = ask_backends(&mut self.claims, so_far).await;
        // The answers may have lain there unpolled.
        let age = now(&self.claims).saturating_sub(asked_at);
        if answer == Answer::Go && age > SECOND && Box::pin(self.give_up_blocked(true)).await {
            return self.decide_anew();
        }
        if answer == Answer::Wait && age > FRESH_OFFER {
            let pending = self.claims.iter_mut().filter(|claim| claim.is_pending());
            pending.for_each(|claim| claim.outcome.age_offer(age));
        }
        if answer != Answer::Go {
            let _ = Background::all_finished(self.cancel(|stage| stage == Stage::Charged)).await;
        }
        let mut pending = self.claims.iter().filter(|claim| claim.is_pending());
        if answer == Answer::Wait && pending.all(|claim| claim.outcome.verdict == Verdict::AT_ONCE)
        {
            // Only a line stood in the way, and the failure policy lets the request past that.
            return self.decide_anew();
        }
        conclude(&mut self.claims, answer)
    }

    async fn wait(&mut self, index: usize) -> Next {
        let Some((mut place, since)) = self.place.take().map(|it| *it) else {
            return Next::Refuse { claim: index };
        };
        let _counted = self.claims[index].core.counts.telemetry.waiting();
        let revision = |it: &Claim<'_>| it.core.counts.quotas.revision_for(&it.subject.given);
        let revisions = SmallVec::<[_; 4]>::from_iter(self.claims.iter().map(revision));
        self.claims[index].outcome = place.answer().await;
        for (at, (claim, revision)) in self.claims.iter_mut().zip(revisions).enumerate() {
            // One that was charged earlier is refunded under the quota of then.
            if let Some(mut revision) = revision.filter(|_| at == index || claim.is_pending()) {
                revision.catch_up(&mut claim.subject.given);
            }
        }
        let claim = &mut self.claims[index];
        let Verdict::Go(_) = claim.outcome.verdict else { return Next::Refuse { claim: index } };
        claim.stage = Stage::Booked;
        let waited = claim.core.counts.clock.steady_nanos().saturating_sub(since);
        let late = waited.saturating_sub(claim.outcome.verdict.wait());
        self.waited = self.waited.saturating_add(waited);
        for (_, other) in self.claims.iter_mut().enumerate().filter(|(at, _)| *at != index) {
            other.outcome.budget = other.outcome.budget.map(|budget| budget.later_by(waited));
        }
        let has_earlier_turn =
            self.claims.iter().filter(|it| it.stage == Stage::Booked).count() > 1;
        if late > ON_TIME || has_earlier_turn {
            self.give_up_blocked(late > SECOND || (has_earlier_turn && self.waited > SECOND)).await;
        }
        self.decide_anew()
    }

    /// A charge is no good once its key is blocked. Only those that `are_old` are worth a call to find
    /// out. Says whether any was.
    async fn give_up_blocked(&mut self, are_old: bool) -> bool {
        let (step, mut is_any) = (Step::plain(Op::Peek, 0, Wants::Verdict), false);
        for claim in self.claims.iter_mut().filter(|it| it.payment().is_some()) {
            let (counts, mut outcome) = (&claim.core.counts, Outcome::PASSED);
            if counts.answer_now(&claim.subject, step, &mut None, &mut outcome).is_none() && are_old
            {
                outcome = counts.ask(&claim.subject, step, u64::MAX).await;
            }
            // A reservation may have been booked past it.
            if outcome.barred.blocked_for > 0
                && (claim.sleeps || claim.outcome.barred.blocked_for == 0)
            {
                claim.cancel();
                is_any = true;
            }
        }
        is_any
    }

    fn decide_anew(&mut self) -> Next {
        for claim in self.claims.iter_mut().filter(|it| it.stage == Stage::Asked) {
            claim.stage = Stage::Unasked;
            claim.outcome = Outcome { answered_by: claim.outcome.answered_by, ..Outcome::PASSED };
        }
        decide(&mut self.claims)
    }
}

impl Drop for PendingRequest<'_> {
    fn drop(&mut self) {
        if !self.is_over {
            self.cancel(|_| true);
        }
    }
}

/// Asks group after group, until one refuses. They are charged while the `answer` is still to go.
async fn ask_backends(claims: &mut [Claim<'_>], mut answer: Answer) -> Answer {
    let mut list: SmallVec<[_; 4]> =
        claims.iter_mut().filter(|it| it.stage == Stage::Unasked).collect();
    // Those in this process go first, so that their refusals never reach a remote backend. Dry runs
    // go last, and only with a request that goes.
    list.sort_by_key(|claim| (claim.is_dry_run, !claim.core.counts.backend.is_local()));
    let (mut rest, mut may_join) = (&mut list[..], true);
    while let [first, ..] = rest
        && (answer == Answer::Go || (answer == Answer::Wait && first.is_pending()))
    {
        let (is_enforced, charges) = (first.is_pending(), answer == Answer::Go);
        let length = if may_join { gather_group(rest) } else { 1 };
        let (group, later) = rest.split_at_mut(length);
        if !later.is_empty() {
            group.iter_mut().for_each(|claim| claim.wants = claim.wants.max(Wants::Receipt));
        }
        if let [only] = group {
            only.outcome = only.core.counts.ask(&only.subject, only.step(charges), u64::MAX).await;
        } else {
            let asks: SmallVec<[_; 2]> =
                group.iter().map(|it| (&it.core.counts, &it.subject, it.step(charges))).collect();
            let Some(outcomes) = Box::pin(Counts::ask_together(&asks)).await else {
                may_join = false;
                continue;
            };
            drop(asks);
            group.iter_mut().zip(outcomes).for_each(|(claim, outcome)| claim.outcome = outcome);
        }
        for claim in &mut *group {
            claim.has_asked |= claim.outcome.answered_by == AnsweredBy::Backend;
        }
        let theirs =
            group.iter_mut().map(|claim| claim.take_answer(false)).fold(Answer::Go, Answer::max);
        if charges && theirs == Answer::Go {
            group.iter_mut().for_each(|claim| claim.stage = Stage::Charged);
        }
        answer = if is_enforced { answer.max(theirs) } else { answer };
        rest = &mut rest[length..];
    }
    answer
}

/// Moves the claims that can share one atomic call with the first behind it, and counts them all.
fn gather_group(claims: &mut [&mut Claim<'_>]) -> usize {
    let server =
        |claim: &Claim<'_>| claim.core.counts.server(&claim.subject).filter(|_| !claim.is_dry_run);
    let mut length = 1;
    for index in 1..claims.len() {
        // A backend looks at each count once, so it would not see that two claims add up.
        let is_new = claims[..length]
            .iter()
            .all(|it| it.subject.fingerprint != claims[index].subject.fingerprint);
        if is_new && server(claims[0]).is_some_and(|first| Some(first) == server(claims[index])) {
            claims[length..=index].rotate_right(1);
            length += 1;
        }
    }
    length
}
