//! The rest of the way, for a request that has to wait for a turn or for a backend.

use std::time::Duration;

use smallvec::SmallVec;

use super::{
    claim::{Answer, Claim, Stage},
    decision::{Attempt, Next, conclude, decide},
    remote,
    settlement::Settlement,
    waiting::Waiting,
};
use crate::{algorithm::Wants, refusal::Refusal};

/// The claims of one request. If it is dropped before it is over, they are refunded.
pub(crate) struct Booking<'a> {
    pub(crate) claims: SmallVec<[Claim<'a>; 1]>,
    /// `None` if nobody has been asked yet.
    next: Option<Next>,
    is_over: bool,
}

impl<'a> Booking<'a> {
    #[inline]
    pub(crate) fn new(claims: SmallVec<[Claim<'a>; 1]>, next: Option<Next>) -> Self {
        Self { claims, next, is_over: false }
    }

    /// Each wait books one more limiter, so a request waits at most once for each, and for blocks.
    pub(crate) async fn finish(&mut self) -> Result<(), Refusal> {
        let (claims, mut waiting) = (&mut self.claims[..], Waiting::default());
        let mut next = self.next.take().unwrap_or_else(|| decide(claims, 0));
        loop {
            next = match next {
                Next::Go => {
                    self.is_over = true;
                    return Ok(());
                }
                Next::Refuse(index) => {
                    let refusal = claims[index].refusal();
                    // Awaited, so that a client who comes straight back finds the budget as it was.
                    // A refund that fails refuses too much for a while, which is the safe side.
                    if claims.len() > 1 {
                        let _ = Settlement::all_finished(cancel(claims, |_| true)).await;
                    }
                    self.is_over = true;
                    return Err(refusal);
                }
                // With no other limiter to hear first, one call both asks and books.
                Next::Ask(_) if matches!(claims, [only] if only.is_pending()) => Next::Book(0),
                Next::Ask(answer) => {
                    let answer = Box::pin(remote::ask_all(claims, answer)).await;
                    if answer != Answer::Go {
                        let refunds = cancel(claims, |stage| stage == Stage::Charged);
                        let _ = Settlement::all_finished(refunds).await;
                    }
                    conclude(claims, answer, waiting.waited, None)
                }
                Next::Book(index) => {
                    if claims.len() > 1 {
                        claims[index].wants = claims[index].wants.max(Wants::Receipt);
                    }
                    let (step, attempt) = Attempt::start(&claims[index], waiting.waited);
                    remote::ask_one(&mut claims[index], &step).await;
                    attempt.end(&mut claims[index], index)
                }
                Next::Wait(index, since, place) => {
                    // Boxed, so that the future of a request that does not wait stays small.
                    match (claims[index].stage, claims[index].delay()) {
                        (Stage::Booked, Duration::ZERO) => waiting.leave_line(),
                        (Stage::Booked, _) => Box::pin(waiting.sleep(claims, index, since)).await,
                        _ => Box::pin(waiting.hold(claims, index, since)).await,
                    }
                    drop(place);
                    decide(claims, waiting.waited)
                }
            };
        }
    }
}

/// Starts taking charges back, the latest first.
pub(super) fn cancel(claims: &mut [Claim<'_>], is_due: fn(Stage) -> bool) -> Vec<Settlement> {
    claims.iter_mut().rev().filter(|claim| is_due(claim.stage)).filter_map(Claim::cancel).collect()
}

impl Drop for Booking<'_> {
    fn drop(&mut self) {
        if !self.is_over {
            cancel(&mut self.claims, |_| true);
        }
    }
}
