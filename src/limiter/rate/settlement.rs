//! Refunds and extra charges, made after a request was decided.

use std::pin::pin;

use futures_util::TryFutureExt;
use tokio::{runtime::Handle, task::JoinHandle};

use super::claim::{Claim, Counter, Stage};
use crate::{
    algorithm::{Op, Outcome, Receipt, Step, Wants},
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

/// One charge that stands, and who holds it.
#[derive(Clone, Copy)]
pub(super) struct Part {
    pub(super) cost: u64,
    receipt: Option<Receipt>,
    holder: Counter,
}

impl Claim<'_> {
    /// What the request itself was charged. `None` if nobody holds a charge.
    pub(super) fn part(&self) -> Option<Part> {
        let is_charged = matches!(self.stage, Stage::Charged | Stage::Booked);
        let (receipt, holder) = (self.outcome.receipt, self.answered_by);
        (is_charged && holder != Counter::Nobody).then_some(Part {
            cost: self.cost,
            receipt,
            holder,
        })
    }

    /// Refunds it, and leaves it to be asked anew.
    #[inline(never)]
    pub(super) fn cancel(&mut self) -> Option<Settlement> {
        let refund = self.part().map(|part| self.refund(part));
        self.stage = Stage::Open;
        refund
    }

    pub(super) fn refund(&self, mut part: Part) -> Settlement {
        let cost = part.cost;
        Settlement::start(self.take_back(&mut part, cost).map_ok(drop))
    }

    /// Takes `cost` off `part`. This and the next are on their way before the reply is polled.
    pub(super) fn take_back(&self, part: &mut Part, cost: u64) -> Reply<Part> {
        part.cost -= cost;
        match part.receipt {
            Some(receipt) if cost > 0 => {
                let op = Op::Refund(Receipt { kept: part.cost, ..receipt });
                self.send(Step::plain(op, cost, Wants::Verdict), part.holder)
            }
            _ => Reply::ready(Ok(*part)),
        }
    }

    /// It goes to whoever counts now.
    pub(super) fn overdraw(&self, cost: u64) -> Reply<Part> {
        let holder = match self.core.follower() {
            Some(_) if self.core.is_down_for(Some(&self.key)) => Counter::Fallback,
            Some(_) => Counter::Backend,
            None => self.answered_by,
        };
        self.send(Step::plain(Op::Overdraw, cost, Wants::Receipt), holder)
    }

    fn send(&self, mut step: Step, holder: Counter) -> Reply<Part> {
        let (core, cost) = (&self.core, step.cost);
        let part = move |outcome: &Outcome| Part { cost, receipt: outcome.receipt, holder };
        if core.table.is_some() {
            // On a copy, which keeps the first answer in the claim.
            let mut copy = self.clone();
            copy.ask_table(step, &mut None);
            return Reply::ready(Ok(part(&copy.outcome)));
        }
        if let Some(fallback) = core.fallback.as_ref().filter(|_| holder == Counter::Fallback) {
            return Reply::ready(Ok(part(&self.ask_fallback(fallback, step))));
        }
        if core.follower().is_some() {
            step.wants = Wants::Budget;
        }
        let sent = core.moment(self.fingerprint);
        let reply = match core.is_down_for(Some(&self.key)) {
            true => Reply::ready(Err(Error::unavailable("it is down"))),
            false => core.backend.decide(&self.request(step)),
        };
        // The deadline needs a timer.
        if !reply.is_ready() && Handle::try_current().is_err() {
            return Reply::ready(Err(no_runtime()));
        }
        let claim = self.detached();
        Reply::later(async move {
            let outcome = claim.core.breaker.in_time(pin!(reply)).await?;
            claim.learn(step, sent, &outcome);
            Ok(part(&outcome))
        })
    }
}

fn no_runtime() -> Error {
    Error::unavailable("there is no tokio runtime")
}

impl Settlement {
    /// What cannot be done at once gets a task, so that it is carried out though nobody waits for it.
    pub(super) fn start(
        mut work: impl Future<Output = Result<(), Error>> + Unpin + Send + 'static,
    ) -> Self {
        match now_or_never(&mut work).ok_or_else(Handle::try_current) {
            Ok(result) => Self::Done(result),
            Err(Ok(runtime)) => Self::Running(runtime.spawn(work)),
            Err(Err(_)) => Self::Done(Err(no_runtime())),
        }
    }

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
