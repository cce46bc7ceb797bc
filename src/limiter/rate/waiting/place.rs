//! One request's place in a line.

use std::{sync::Arc, time::Duration};

use futures_util::TryFutureExt;

use super::{lines::Lines, queue::Ticket};
use crate::{
    algorithm::{Op, Outcome, Step, Verdict, Wants},
    limiter::{Background, rate::counting::Subject},
};

/// Dropping it leaves the line. A turn that it has been given and not taken is refunded.
pub(in crate::limiter::rate) struct Place {
    pub(super) lines: Arc<Lines>,
    pub(super) subject: Subject,
    pub(super) cost: u64,
    /// `None` once it is out of the line.
    pub(super) ticket: Option<Ticket>,
    pub(super) gives_up: u64,
}

impl Place {
    /// Waits for the turn, or for a refusal.
    pub(in crate::limiter::rate) async fn answer(&mut self) -> Outcome {
        self.lines.attend(self.subject.fingerprint, self.ticket, self.gives_up).await;
        self.leave().unwrap_or_else(|| {
            let step = Step::plain(Op::Check, self.cost, Wants::Budget);
            let behind = self
                .lines
                .foresee(&self.subject, step)
                .filter(|it| matches!(it.verdict, Verdict::NotYet(_)));
            behind.unwrap_or(Outcome::bare(Verdict::NotYet(Duration::from_nanos(
                self.lines.counts.lead().max(1),
            ))))
        })
    }

    /// Gives the answer, if one has come.
    fn leave(&mut self) -> Option<Outcome> {
        let (ticket, key) = (self.ticket.take()?, self.subject.fingerprint);
        let (answer, was_last) = self.lines.with(key, None, |tended, _| {
            let answer = tended.line.queue.answers.remove(&ticket);
            if answer.is_none() {
                tended.line.leave(ticket);
                tended.wake();
            }
            (answer, tended.line.queue.first().is_none())
        })?;
        // Otherwise those who are left see to it, since this may be outside any runtime.
        if was_last && answer.is_none() {
            self.lines.advance(key);
        }
        answer
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        if let Some(Outcome {
            verdict: Verdict::Go(_), receipt: Some(receipt), answered_by, ..
        }) = self.leave()
        {
            let step = Step::plain(Op::Refund(receipt), self.cost, Wants::Verdict);
            Background::start(self.lines.adjust(&self.subject, step, answered_by).map_ok(drop));
        }
    }
}
