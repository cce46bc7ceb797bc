//! Waiting: a line for each key that has waiters, and a place in it for each.

mod line;
mod lines;
mod outlook;
mod place;
mod queue;
#[cfg(feature = "config")]
mod reload;
mod tasks;
mod tended;
mod truce;
mod turns;

use std::sync::Arc;

pub(super) use lines::Lines;
pub(super) use place::Place;
use tokio::sync::oneshot;

use self::{line::Line, queue::Waiter};
use super::counting::Subject;
use crate::{
    algorithm::{AnsweredBy, Outcome, Patience, Step, Verdict},
    backend::Reply,
    clock::{Now, nanos},
    error::Error,
    key::Fingerprint,
    limiter::options::DEFAULT_MAX_WAITERS,
};

impl Lines {
    /// What `step` gives behind the key's waiters. `None` if the count itself can tell.
    pub(super) fn foresee(self: &Arc<Self>, subject: &Subject, step: Step) -> Option<Outcome> {
        self.may_have(subject.fingerprint).then(|| self.advance(subject.fingerprint))?;
        self.with(subject.fingerprint, None, |it, now| {
            it.line.foresee(&self.counts, subject, step, now)
        })?
    }

    /// Whether a request that could wait would find no place.
    pub(super) fn is_full(self: &Arc<Self>, subject: &Subject, patience: Patience) -> bool {
        let waiters = self.with(subject.fingerprint, None, |it, _| it.line.queue.waiters.len());
        self.lacks_room(subject, patience, waiters.unwrap_or(0))
    }

    fn lacks_room(&self, subject: &Subject, patience: Patience, waiters: usize) -> bool {
        let quota = self.counts.quota_of(subject);
        // Unless told, a quota's own queue is bound enough.
        let by_default =
            (!patience.in_queue_only).then(|| quota.queue().max(DEFAULT_MAX_WAITERS as u64));
        let most = self.max_waiters.map(|most| most as u64).or(by_default);
        patience.under(&quota) > 0 && most.is_some_and(|most| waiters as u64 >= most)
    }

    /// For a request that the count has made an `offer` to. An error is the verdict on one that has to
    /// be refused, or `None` if the line is full.
    pub(super) fn join(
        self: &Arc<Self>,
        subject: &Subject,
        cost: u64,
        patience: Patience,
        offer: &Outcome,
    ) -> Result<Place, Option<Verdict>> {
        let join = |line: &mut Line, now: Now| {
            if self.lacks_room(subject, patience, line.queue.waiters.len()) {
                return Err(None);
            }
            let (given, since) = (subject.given.map(Box::new), now.steady);
            let mut waiter = Waiter { cost, given, patience, since, expected: since, waker: None };
            let wait = match line.foresee(&self.counts, subject, waiter.booking(since), now) {
                Some(Outcome { verdict: Verdict::Go(wait), .. }) => {
                    nanos(wait).max(offer.verdict.wait())
                }
                Some(refusal) => return Err(Some(refusal.verdict)),
                None => offer.verdict.wait(),
            };
            waiter.expected = since.saturating_add(wait);
            Ok((line.join(&self.counts, waiter, offer, now), since))
        };
        let joined =
            self.with(subject.fingerprint, Some(subject), |it, now| join(&mut it.line, now));
        let (ticket, now) = joined.unwrap_or(Err(None))?;
        let (lines, gives_up) = (Arc::clone(self), patience.ends_at(now));
        let place = Place { lines, subject: subject.clone(), cost, ticket: Some(ticket), gives_up };
        self.advance(subject.fingerprint);
        Ok(place)
    }

    /// Sends a refund or an increase to the `holder` of a charge. A line gives its turns back first, and
    /// books them anew afterwards. It is on its way before the reply is polled.
    pub(super) fn adjust(
        self: &Arc<Self>,
        subject: &Subject,
        step: Step,
        holder: AnsweredBy,
    ) -> Reply<Outcome> {
        let queue = |line: &mut Line| {
            let (caller, reply) = oneshot::channel();
            line.adjustments.push((subject.clone(), step, holder, caller));
            reply
        };
        let key = subject.fingerprint;
        let Some(mut reply) =
            self.may_have(key).then(|| self.with(key, None, |it, _| queue(&mut it.line))).flatten()
        else {
            return self.counts.send(subject, step, holder);
        };
        self.advance(key);
        reply.try_recv().map_or_else(
            |_| Reply::later(async { reply.await.map_err(Error::unavailable)? }),
            Reply::ready,
        )
    }

    /// Books a turn for each of the key's waiters, so that a reservation can be booked behind them.
    pub(super) async fn book_all(self: &Arc<Self>, key: Fingerprint) {
        let (done, mut booked) = oneshot::channel();
        self.with(key, None, |it, _| it.line.reservations.push(done));
        self.advance(key);
        if booked.try_recv() == Err(oneshot::error::TryRecvError::Empty) {
            let _ = booked.await;
        }
    }

    /// The key's turns do not hold across a reset or an unblock, so they are booked anew.
    pub(super) fn void_turns(self: &Arc<Self>, key: Fingerprint) {
        self.with(key, None, |it, now| it.line.void_turns(|turn| turn.at > now.steady));
        self.advance(key);
    }

    /// A quota or a block may have changed, for `key` or for all.
    pub(super) fn look_again(self: &Arc<Self>, key: Option<Fingerprint>) {
        for key in key.map_or_else(|| self.keys(), |key| vec![key]) {
            self.with(key, None, |it, _| it.line.looks_wanted += 1);
            self.advance(key);
        }
    }
}
