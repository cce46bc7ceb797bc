//! Refunds and extra charges, made after a request was decided.

use std::pin::pin;

use tokio::{runtime::Handle, task::JoinHandle};

use super::claim::{Claim, Counter, Stage};
use crate::{
    algorithm::{Op, Patience, Step, Wants},
    backend::Reply,
    error::Error,
    limiter::{failure::Guarded, now_or_never},
};

/// A refund or an extra charge that has been started.
#[derive(Debug)]
pub(crate) enum Settlement {
    Done(Result<(), Error>),
    Running(JoinHandle<Result<(), Error>>),
}

impl Claim<'_> {
    /// Each of these gives `None` if nobody holds a charge.
    pub(crate) fn refund(&self) -> Option<Settlement> {
        self.settle(Op::Refund(self.outcome.receipt?), self.cost)
    }

    pub(crate) fn charge_more(&self, cost: u64) -> Option<Settlement> {
        self.settle(Op::Overdraw, cost)
    }

    /// Refunds it, and leaves it to be asked anew.
    #[inline(never)]
    pub(super) fn cancel(&mut self) -> Option<Settlement> {
        let refund = self.refund();
        self.stage = Stage::Open;
        refund
    }

    fn settle(&self, op: Op, cost: u64) -> Option<Settlement> {
        if !matches!(self.stage, Stage::Charged | Stage::Booked)
            || self.answered_by == Counter::Nobody
        {
            return None;
        }
        let (core, mut step) =
            (&self.core, Step { op, cost, patience: Patience::NONE, wants: Wants::Verdict });
        if core.table.is_some() {
            // On a copy, which keeps the first answer in the claim.
            self.clone().ask_table(step, &mut None);
            return Some(Settlement::Done(Ok(())));
        }
        // Only whoever made a charge can take it back. A further one goes to whoever counts now.
        let is_down = core.is_down_for(Some(&self.key));
        let stays_here = match op {
            Op::Overdraw if core.follower().is_some() => is_down,
            _ => self.answered_by == Counter::Fallback,
        };
        if let Some(fallback) = core.fallback.as_ref().filter(|_| stays_here) {
            self.ask_fallback(fallback, step);
            return Some(Settlement::Done(Ok(())));
        }
        if core.follower().is_some() {
            step.wants = Wants::Budget;
        }
        let sent = core.moment(self.fingerprint);
        let reply = match is_down {
            true => Reply::ready(Err(Error::unavailable("it is down"))),
            false => core.backend.decide(&self.request(step)),
        };
        let (claim, is_ready) = (self.detached(), reply.is_ready());
        let finish = async move {
            let outcome = claim.core.breaker.in_time(pin!(reply)).await?;
            claim.core.learn(&claim.request(step), sent, &outcome);
            Ok(())
        };
        Some(match Handle::try_current() {
            // A task of its own, so that it is carried out though nobody waits for it.
            Ok(runtime) if !is_ready => Settlement::Running(runtime.spawn(finish)),
            _ => Settlement::Done(
                now_or_never(finish)
                    .unwrap_or_else(|| Err(Error::unavailable("there is no tokio runtime"))),
            ),
        })
    }
}

impl Settlement {
    /// Waits for all, and gives the first error.
    pub(crate) async fn all_finished(started: impl IntoIterator<Item = Self>) -> Result<(), Error> {
        let mut result = Ok(());
        for settlement in started {
            result = result.and(match settlement {
                Self::Done(result) => result,
                Self::Running(task) => {
                    task.await.unwrap_or_else(|cause| Err(Error::unavailable(cause)))
                }
            });
        }
        result
    }
}
