//! The rest of the way, for a request that has to wait for a turn or for a backend.

use smallvec::SmallVec;

use super::{
    claim::{Answer, Claim, Stage, Terms},
    decision::{Attempt, Next, conclude, decide},
    remote,
    settlement::Settlement,
};
use crate::{clock::nanos, limiter::BoxFuture, refusal::Refusal};

/// The claims of one request. If it is dropped before the request goes, they are refunded.
pub(crate) struct Booking<'a> {
    claims: SmallVec<[Claim<'a>; 1]>,
    terms: Terms,
    has_gone: bool,
}

impl<'a> Booking<'a> {
    pub(crate) fn new(claims: impl IntoIterator<Item = Claim<'a>>, terms: Terms) -> Self {
        Self { claims: claims.into_iter().collect(), terms, has_gone: false }
    }

    pub(crate) fn claims(&self) -> &[Claim<'a>] {
        &self.claims
    }

    /// For claims that nobody has been asked about yet.
    pub(super) async fn decide(&mut self) -> Result<(), Refusal> {
        let next = decide(&mut self.claims, &self.terms);
        self.finish(next).await
    }

    /// For a caller who has no use for the claims afterwards.
    #[inline(never)]
    pub(crate) fn into_future(mut self, next: Next) -> BoxFuture<'a, Result<(), Refusal>> {
        Box::pin(async move { self.finish(next).await })
    }

    /// Goes on from `next`. Each wait books one more limiter, so there are no more than limiters.
    pub(crate) async fn finish(&mut self, mut next: Next) -> Result<(), Refusal> {
        loop {
            next = match next {
                Next::Go => {
                    self.has_gone = true;
                    return Ok(());
                }
                Next::Refuse(index) => {
                    let refusal = self.claims[index].refusal(&self.terms);
                    self.refund(|_| true).await;
                    return Err(refusal);
                }
                // With no other limiter to hear first, one call both asks and books.
                Next::Ask(_)
                    if self.terms.sleeps
                        && matches!(&*self.claims, [only] if only.is_pending()) =>
                {
                    Next::Book(0)
                }
                Next::Ask(answer) => {
                    let answer = remote::ask_all(&mut self.claims, answer, &self.terms).await;
                    if answer != Answer::Go {
                        self.refund(|claim| claim.stage == Stage::Charged).await;
                    }
                    conclude(&mut self.claims, answer, &self.terms, None)
                }
                Next::Book(index) => {
                    let terms = self.terms.refundable_if(self.claims.len() > 1);
                    let claim = &mut self.claims[index];
                    let (step, attempt) = Attempt::start(claim, &terms);
                    remote::ask_one(claim, step).await;
                    attempt.end(claim, index, &self.terms)
                }
                Next::Sleep { index, since, _place: place } => {
                    self.sleep(index, since).await;
                    drop(place);
                    decide(&mut self.claims, &self.terms)
                }
            };
        }
    }

    async fn sleep(&mut self, index: usize, since: u64) {
        let (core, delay) = (&self.claims[index].core, nanos(self.claims[index].delay()));
        if delay == 0 {
            return;
        }
        let counted = core.telemetry.waiting();
        core.clock.sleep_until(since.saturating_add(delay)).await;
        drop(counted);
        let slept = core.clock.steady_nanos().saturating_sub(since).max(delay);
        self.terms.waited = self.terms.waited.saturating_add(slept);
        for claim in &mut self.claims {
            claim.outcome.budget = claim.outcome.budget.map(|budget| budget.later_by(delay));
        }
    }

    /// Awaited, so that a client who comes straight back finds the budget as it was. A refund that
    /// fails refuses too much for a while, which is the safe side.
    async fn refund(&mut self, is_due: fn(&Claim<'_>) -> bool) {
        let due = self.claims.iter_mut().rev().filter(|claim| is_due(claim));
        let _ = Settlement::all_finished(due.filter_map(Claim::cancel).collect::<Vec<_>>()).await;
    }

    /// Starts taking back every charge.
    pub(super) fn cancel(&mut self) -> Vec<Settlement> {
        self.claims.iter_mut().rev().filter_map(Claim::cancel).collect()
    }
}

impl Drop for Booking<'_> {
    fn drop(&mut self) {
        if !self.has_gone {
            self.cancel();
        }
    }
}
