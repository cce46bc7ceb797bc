//! A semaphore for each key.
//!
//! A freed slot is not handed over. The waiter whose turn it is gets woken, and enters by itself
//! under the limit of that moment; a newcomer counts the waiters as if they held slots, so it
//! cannot take that one. Nothing is in transit, so a cancelled waiter has nothing to give back,
//! and a lowered limit holds at once.

mod measured;
mod queue;
mod seats;
mod shard;
mod state;
mod tenancies;

use std::{
    sync::Arc,
    task::{Context, Poll},
};

pub(crate) use self::{
    measured::AdaptiveSettings,
    queue::{Limit, Rank},
};
use self::{
    measured::Advice,
    queue::{NO_TENANT, Tenant, Turn},
    seats::{Seat, Seats},
    shard::Shard,
    state::Semaphore,
};
use crate::{
    algorithm::adaptive::{Ending, Level, Outcome},
    backend::{Entry, Reply, Slot, Waiter},
    key::Fingerprint,
};

const SHARDS: usize = 16;

#[derive(Clone)]
pub(crate) struct Semaphores(Box<[Arc<Shard>]>);

/// A request for a slot in this process.
#[derive(Clone, Copy)]
pub(crate) struct Applicant<'a> {
    pub(crate) key: Fingerprint,
    pub(crate) rank: Rank,
    /// For a request that is measured.
    pub(crate) settings: Option<&'a Arc<AdaptiveSettings>>,
}

impl From<Fingerprint> for Applicant<'_> {
    fn from(key: Fingerprint) -> Self {
        Self { key, rank: Rank::default(), settings: None }
    }
}

/// An [`Entry`] whose waiter can ask under any [`Limit`].
pub(crate) enum LocalEntry {
    Held(Slot),
    Queued(LocalWaiter),
    Full,
    Closed,
}

impl From<LocalEntry> for Entry {
    fn from(entry: LocalEntry) -> Self {
        match entry {
            LocalEntry::Held(slot) => Self::Held(slot),
            LocalEntry::Queued(waiter) => Self::Queued(Box::new(waiter)),
            LocalEntry::Full => Self::Full,
            LocalEntry::Closed => Self::Closed,
        }
    }
}

impl Semaphores {
    pub(crate) fn new() -> Self {
        Self((0..SHARDS).map(|_| Arc::default()).collect())
    }

    #[inline]
    fn shard(&self, key: Fingerprint) -> &Arc<Shard> {
        &self.0[key.shard(SHARDS)]
    }

    /// For a request with no tenant, which is not measured.
    #[inline]
    pub(crate) fn try_enter(&self, key: Fingerprint, limit: usize) -> Option<Slot> {
        let shard = self.shard(key);
        shard.take(key, limit).then(|| Slot::local(LocalSlot { shard: Arc::clone(shard), key }))
    }

    /// For a request that will [`enter`](Self::enter) the queue if no slot is free.
    pub(crate) fn take_free(&self, applicant: Applicant<'_>, limit: Limit) -> Option<Slot> {
        let (Applicant { key, rank, settings }, shard) = (applicant, self.shard(applicant.key));
        shard.update(key, |semaphore, seats, afterwards| {
            let now = settings.map(|settings| semaphore.measure(settings, limit, afterwards));
            semaphore.take(limit, rank).then(|| {
                semaphore.level_mut().map(Level::arrive);
                slot(shard, semaphore, seats, rank.tenant(), now)
            })
        })
    }

    pub(crate) fn enter(
        &self,
        applicant: Applicant<'_>,
        limit: Limit,
        max_waiters: usize,
    ) -> LocalEntry {
        if limit.is_closed() {
            return LocalEntry::Closed;
        }
        let (Applicant { key, rank, settings }, shard) = (applicant, self.shard(applicant.key));
        shard.update(key, |semaphore, seats, afterwards| {
            let now = settings.map(|settings| semaphore.measure(settings, limit, afterwards));
            semaphore.level_mut().map(Level::arrive);
            if semaphore.take(limit, rank) {
                return LocalEntry::Held(slot(shard, semaphore, seats, rank.tenant(), now));
            }
            if semaphore.waiters() >= max_waiters {
                // This request or another.
                semaphore.turn_away(limit);
                let (is_short, wakers) = (settings.is_some(), &mut afterwards.wakers);
                if max_waiters == 0
                    || !semaphore.crowd().queue.make_room_for(rank, is_short, wakers)
                {
                    return LocalEntry::Full;
                }
            }
            LocalEntry::Queued(LocalWaiter {
                shard: Arc::clone(shard),
                key,
                ticket: Some(semaphore.crowd().queue.join(rank, limit, now.unwrap_or(0))),
                settings: settings.cloned(),
                advice: semaphore.advice(limit),
            })
        })
    }

    pub(crate) fn held(&self, key: Fingerprint) -> usize {
        self.shard(key).read(key, |semaphore| semaphore.held).unwrap_or(0)
    }

    /// The limit that `key` has found, if it is still known.
    pub(crate) fn level(&self, key: Fingerprint) -> Option<usize> {
        self.shard(key).read(key, |semaphore| semaphore.level().map(Level::limit))?
    }
}

/// For a holder that has just been counted. A plain one needs no seat.
fn slot(
    shard: &Arc<Shard>,
    semaphore: &mut Semaphore,
    seats: &mut Seats,
    tenant: Tenant,
    came: Option<u64>,
) -> Slot {
    let (shard, key) = (Arc::clone(shard), semaphore.key);
    if let Some(came) = came {
        semaphore.begin(came, tenant);
    } else if tenant == NO_TENANT {
        return Slot::local(LocalSlot { shard, key });
    }
    let seat = seats.occupy(Seat { tenant, came, ..Seat::plain(key) });
    Slot::seated(SeatedSlot { shard, seat, outcome: Outcome::Known(Ending::Success) })
}

pub(in crate::backend) struct LocalSlot {
    shard: Arc<Shard>,
    key: Fingerprint,
}

impl Drop for LocalSlot {
    #[inline]
    fn drop(&mut self) {
        self.shard.release(self.key);
    }
}

/// The slot of a request that has a tenant or is measured.
pub(crate) struct SeatedSlot {
    shard: Arc<Shard>,
    seat: u32,
    /// What its release counts as.
    pub(crate) outcome: Outcome,
}

impl SeatedSlot {
    /// Ends the measuring of a request whose slot is held on.
    pub(crate) fn end(&self, outcome: Outcome) {
        self.shard.end(self.seat, outcome, true);
    }
}

impl Drop for SeatedSlot {
    fn drop(&mut self) {
        self.shard.end(self.seat, self.outcome, false);
    }
}

pub(crate) struct LocalWaiter {
    shard: Arc<Shard>,
    key: Fingerprint,
    /// `None` once it has entered.
    ticket: Option<u64>,
    settings: Option<Arc<AdaptiveSettings>>,
    /// As of its last asking, if it is measured.
    pub(crate) advice: Advice,
}

impl LocalWaiter {
    pub(crate) fn poll_turn(&self, cx: &mut Context<'_>) -> Poll<()> {
        let poll = |semaphore: &mut Semaphore| {
            Some(semaphore.crowd.as_mut()?.queue.poll_woken(self.ticket?, cx))
        };
        self.shard.read(self.key, poll).flatten().unwrap_or(Poll::Ready(()))
    }

    pub(crate) fn ask_again(mut self, limit: Limit) -> LocalEntry {
        let Some(ticket) = self.ticket.filter(|_| !limit.is_closed()) else {
            return LocalEntry::Closed;
        };
        let entry = self.shard.update(self.key, |semaphore, seats, afterwards| {
            let now = self.settings.as_ref().map(|it| semaphore.measure(it, limit, afterwards));
            let slots = semaphore.slots();
            match semaphore.crowd().queue.turn_of(ticket, limit, slots, &mut afterwards.wakers) {
                Turn::Come(tenant) => {
                    semaphore.held += 1;
                    Some(LocalEntry::Held(slot(&self.shard, semaphore, seats, tenant, now)))
                }
                Turn::PutOut => Some(LocalEntry::Full),
                Turn::NotYet => {
                    self.advice = semaphore.advice(limit);
                    None
                }
            }
        });
        self.ticket.take_if(|_| entry.is_some());
        entry.unwrap_or(LocalEntry::Queued(self))
    }
}

impl Waiter for LocalWaiter {
    fn poll_woken(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.poll_turn(cx)
    }

    fn try_enter(self: Box<Self>, limit: usize) -> Reply<Entry> {
        Reply::ready(Ok(self.ask_again(Limit::Set(limit)).into()))
    }
}

impl Drop for LocalWaiter {
    fn drop(&mut self) {
        let Some(ticket) = self.ticket else { return };
        self.shard.update(self.key, |semaphore, _, _| {
            if let Some(place) = semaphore.crowd().queue.leave(ticket) {
                semaphore.turn_away(place.limit);
            }
        });
    }
}
