//! Where a refund or an increase goes: to the backend, to the fallback, or into the key's backlog.

use std::{pin::pin, sync::Arc};

use tokio::{runtime::Handle, time::Instant};

use super::{backlog::Write, fallback::Moment, remote::Remote, subject::Subject};
use crate::{
    algorithm::{AnsweredBy, Mark, Op, Outcome, Receipt, Step, Wants},
    backend::Reply,
    error::{Error, ErrorKind},
    limiter::{background::no_runtime, failure::Guarded},
};

#[derive(Clone, Copy)]
struct Sent {
    moment: Moment,
    /// By the runtime's time, and by the limiter's clock.
    at: (Instant, u64),
}

impl Remote {
    /// A refund goes to the `holder` of the charge. An increase with none goes to whoever counts now.
    pub(super) fn send(
        self: &Arc<Self>,
        subject: &Subject,
        step: Step,
        holder: AnsweredBy,
    ) -> Reply<Outcome> {
        let is_down = self.is_down_for(Some(&subject.key));
        match (self.fallback.get(), holder, step.op) {
            (_, AnsweredBy::Backlog, Op::Refund(receipt)) => {
                let (given, quota) = (subject.given, self.quota_here(subject));
                let counts = receipt.still_counts(step.cost, &quota, self.clock.read());
                self.follower().inspect(|it| it.follow(subject.fingerprint, &quota, step));
                self.add_to_backlog(subject, |backlog| backlog.refund(given, quota, counts));
                self.after_backlog(subject, Outcome::PASSED)
            }
            (Some(fallback), AnsweredBy::Fallback, _) => {
                self.after_backlog(subject, self.ask_fallback(fallback, subject, step))
            }
            (_, AnsweredBy::Nobody, _) if is_down && let Some(fallback) = self.stand_in() => {
                Reply::ready(Ok(self.ask_fallback(fallback, subject, step)))
            }
            _ if is_down => {
                let error = Error::unavailable("it is down").not_run();
                self.refund_later(subject, step, &error, self.sending(subject));
                Reply::ready(Err(error))
            }
            _ => self.send_to_backend(subject, step),
        }
    }

    /// For a refund of what the backend may have been charged since an outage.
    fn after_backlog(self: &Arc<Self>, subject: &Subject, outcome: Outcome) -> Reply<Outcome> {
        if !self.unsynced.has(subject.fingerprint) || self.is_down_for(Some(&subject.key)) {
            return Reply::ready(Ok(outcome));
        }
        let (remote, subject) = (Arc::clone(self), subject.clone());
        Reply::later(async move {
            remote.catch_up_on(&subject).await;
            Ok(outcome)
        })
    }

    fn send_to_backend(self: &Arc<Self>, subject: &Subject, mut step: Step) -> Reply<Outcome> {
        if self.follower().is_some() {
            step.wants = Wants::Budget;
        }
        let sent = self.sending(subject);
        let reply = self.backend.decide(&self.request(subject, step));
        // The backend's future may need a timer.
        if !reply.is_ready() && Handle::try_current().is_err() {
            return Reply::ready(Err(no_runtime()));
        }
        let (remote, subject) = (Arc::clone(self), subject.clone());
        Reply::later(async move {
            let result = remote.breaker.in_time(pin!(reply)).await;
            match &result {
                Ok(outcome) => remote.learn(&subject, step, sent.moment, outcome),
                Err(error) => remote.refund_later(&subject, step, error, sent),
            }
            result
        })
    }

    fn sending(&self, subject: &Subject) -> Sent {
        Sent { moment: self.moment(subject), at: (Instant::now(), self.now()) }
    }

    fn refund_later(self: &Arc<Self>, subject: &Subject, step: Step, error: &Error, sent: Sent) {
        let step = match step.op {
            // A stock's leftovers. A line's turns have no ID, and are of no use later.
            Op::Unbook(receipt) if step.id.is_some() => Step { op: Op::Refund(receipt), ..step },
            _ => step,
        };
        let write = match (step.op, error.may_have_run()) {
            (Op::Refund(_), false) => Write::new(subject.given, step),
            (Op::Refund(_), true) if step.id.is_some() => {
                Write::in_doubt(subject.given, step, sent.at)
            }
            _ => return,
        };
        // Otherwise a later reply may have told of it, and it would count twice here.
        let is_news = !error.may_have_run() || sent.moment == self.moment(subject);
        self.write_later(subject, write, error, is_news);
    }

    pub(super) fn increase_later(
        self: &Arc<Self>,
        subject: &Subject,
        step: Step,
        error: &Error,
    ) -> Option<Outcome> {
        let (quota, now) = (self.quota_here(subject), self.clock.read());
        let anchor = quota.algorithm.anchor();
        let at = if anchor.is_on_calendar() {
            anchor.start_for(now.wall, quota.rate.period)
        } else {
            now.steady
        };
        let receipt = Some(Receipt::new(&quota, Mark { at, ..Mark::default() }));
        self.write_later(subject, Write::new(subject.given, step), error, true).then_some(Outcome {
            receipt,
            answered_by: AnsweredBy::Backlog,
            ..Outcome::PASSED
        })
    }

    /// Says whether the `error` is one that passes.
    fn write_later(
        self: &Arc<Self>,
        subject: &Subject,
        write: Write,
        error: &Error,
        is_news: bool,
    ) -> bool {
        let passes = error.kind() == ErrorKind::Unavailable && !self.backend.is_local();
        if passes {
            if let Some(fallback) = self.follower().filter(|_| is_news) {
                fallback.follow(subject.fingerprint, &self.quota_here(subject), write.step);
            }
            // So that a probe goes first. A write that vanished would hold the key up for much longer.
            if error.may_have_run() {
                self.go_down(&subject.key, error);
            }
            self.add_to_backlog(subject, |backlog| backlog.writes.push(write));
        }
        passes
    }
}
