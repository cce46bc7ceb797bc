//! Refusals that Redis gave a moment ago, so that a flood on a spent key stays in this process.
//!
//! Other nodes can only spend more, so a refusal holds until its wait is over. The exceptions are a
//! reset, a refund, an unblock and a raised quota: this node forgets a refusal when it makes one of those, and
//! finds out about another node's by asking again after a quarter of a second.

use std::{num::NonZeroU64, time::Duration};

use crate::{
    algorithm::{AnsweredBy, Barred, Budget, Op, Step, Wants},
    backend::{Outcome, Verdict},
    clock::{Clock, nanos},
    key::Fingerprint,
    quota::{MAX_NANOS, Quota},
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
        lock,
    },
};

const MAX_AGE: u64 = 250_000_000;

/// Each key has one place, and takes it from whichever key was there. That bounds the memory.
const PLACES: usize = 4_096;

/// A step, and the quota that it is sent with.
pub(super) type Asked = (Step, Quota);

pub(super) struct Refusals {
    places: Box<[Place]>,
    /// The one that waits are measured on, if it is not real time.
    given_clock: Option<Clock>,
    real_clock: Clock,
}

#[derive(Default)]
struct Place {
    /// Counts the times that it was forgotten, so that a reply from before is not remembered.
    epoch: AtomicU64,
    /// Spares a key that is admitted the lock.
    is_taken: AtomicBool,
    refusal: Mutex<Option<Box<Remembered>>>,
}

impl Place {
    fn clear_of(&self, key: Fingerprint) {
        let mut refusal = lock(&self.refusal);
        refusal.take_if(|old| old.sent.key == key);
        self.is_taken.store(refusal.is_some(), SeqCst);
    }
}

struct Remembered {
    sent: Sent,
    received_at: u64,
    asked: Asked,
    wait: u64,
    /// From when it was sent. A caller who is willing to wait gets in before the wait is over.
    holds_for: u64,
    budget: Budget,
    barred: Barred,
    quota_is_stored: bool,
    temporary_for: Option<NonZeroU64>,
}

/// When a call went to Redis.
#[derive(Clone, Copy)]
pub(super) struct Sent {
    key: Fingerprint,
    epoch: u64,
    at: u64,
    real_at: u64,
}

impl Refusals {
    pub(super) fn new(given_clock: Option<Clock>) -> Self {
        let places = (0..PLACES).map(|_| Place::default()).collect();
        Self { places, given_clock, real_clock: Clock::system() }
    }

    /// The outcome if it is known, or else a note of the moment, for [`note`](Self::note).
    pub(super) fn recall(&self, key: Fingerprint, asked: &Asked) -> Result<Outcome, Sent> {
        if !asked.0.op.is_request() && !matches!(asked.0.op, Op::Peek | Op::Probe) {
            self.forget(key);
        }
        let (at, real_at) = self.now();
        let place = self.place(key);
        let now = Sent { key, epoch: place.epoch.load(SeqCst), at, real_at };
        if !place.is_taken.load(SeqCst) {
            return Err(now);
        }
        lock(&place.refusal).as_ref().and_then(|refusal| refusal.repeat(asked, now)).ok_or(now)
    }

    pub(super) fn may_have(&self, key: Fingerprint) -> bool {
        self.place(key).is_taken.load(SeqCst)
    }

    pub(super) fn note(&self, sent: Sent, asked: &Asked, outcome: &Outcome) {
        let place = self.place(sent.key);
        match (asked.0.op, outcome.verdict, outcome.budget) {
            // A time that was cut off at the longest does not run down.
            (Op::Take | Op::TakeNow | Op::Check, Verdict::NotYet(wait), Some(budget))
                if budget.reset_after < MAX_NANOS =>
            {
                let (wait, received_at) = (nanos(wait), self.now().0);
                let barred = outcome.barred;
                // The first request after a lockout has to reach Redis, to start the next.
                let holds_for = match asked.0.books_past_block {
                    _ if !barred.is_any() => {
                        wait.saturating_sub(asked.0.patience.within_queue(&budget.quota))
                    }
                    true => barred.locked_for,
                    false => nanos(barred.lasts()),
                };
                let temporary_for = outcome.temporary_for;
                let holds_for = holds_for.min(temporary_for.map_or(u64::MAX, NonZeroU64::get));
                let mut remembered = lock(&place.refusal);
                if place.epoch.load(SeqCst) == sent.epoch {
                    let (asked, quota_is_stored) = (*asked, outcome.quota_is_stored);
                    let refusal = Remembered {
                        sent,
                        received_at,
                        asked,
                        wait,
                        holds_for,
                        budget,
                        barred,
                        quota_is_stored,
                        temporary_for,
                    };
                    *remembered = Some(Box::new(refusal));
                    place.is_taken.store(true, SeqCst);
                }
            }
            // The wait that is remembered may have grown, or a block may be gone.
            (Op::Take | Op::TakeNow | Op::Peek, ..) if place.is_taken.load(SeqCst) => {
                place.clear_of(sent.key)
            }
            (Op::Refund(_) | Op::Unbook(_) | Op::Reset | Op::Block { .. } | Op::Unblock, ..) => {
                self.forget(sent.key)
            }
            _ => {}
        }
    }

    pub(super) fn forget(&self, key: Fingerprint) {
        self.place(key).epoch.fetch_add(1, SeqCst);
        self.place(key).clear_of(key);
    }

    fn place(&self, key: Fingerprint) -> &Place {
        &self.places[key.shard(PLACES)]
    }

    fn now(&self) -> (u64, u64) {
        let real = self.real_clock.steady_nanos();
        (self.given_clock.as_ref().map_or(real, |clock| clock.read().wall), real)
    }
}

/// Without what makes no difference to a refusal.
fn as_refused((step, quota): Asked) -> Asked {
    let op = if step.op.is_request() { Op::Check } else { step.op };
    (Step { op, wants: step.wants.max(Wants::Receipt), ..step }, quota)
}

impl Remembered {
    /// It ends by the time of sending and reports by the time of receiving, so it never refuses
    /// for too long and never sends a client back too early.
    fn repeat(&self, asked: &Asked, now: Sent) -> Option<Outcome> {
        let since_sent = now.at.checked_sub(self.sent.at)?;
        let holds = self.sent.key == now.key
            && as_refused(self.asked) == as_refused(*asked)
            && since_sent < self.holds_for
            && now.real_at.saturating_sub(self.sent.real_at) < MAX_AGE
            // What remains is known only for as long as it is nothing.
            && (asked.0.wants < Wants::Budget || self.barred.is_any() || since_sent < self.budget.retry_after);
        let elapsed = now.at.checked_sub(self.received_at).filter(|_| holds)?;
        let wait = Duration::from_nanos(self.wait.saturating_sub(elapsed));
        Some(Outcome {
            verdict: Verdict::NotYet(wait),
            receipt: None,
            budget: Some(self.budget.later_by(elapsed)),
            quota_is_stored: self.quota_is_stored,
            is_old_news: true,
            answered_by: AnsweredBy::Backend,
            barred: self.barred.later_by(elapsed),
            temporary_for: self.temporary_for,
        })
    }
}
