//! A semaphore for each key.
//!
//! A freed slot is not handed over. The waiter whose turn it is gets woken, and enters by itself
//! under the limit of that moment; a newcomer counts the waiters as if they held slots, so it
//! cannot take that one. Nothing is in transit, so a cancelled waiter has nothing to give back,
//! and a lowered limit holds at once.

mod queue;
mod seats;
mod shard;
mod state;

use std::{
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use self::{
    queue::{NO_TENANT, Turn},
    seats::{Seat, Seats},
    shard::Shard,
    state::Semaphore,
};
pub(crate) use self::{
    queue::{OWN_LEVEL, Rank},
    state::Gauge,
};
use crate::{
    algorithm::adaptive::{Ending, Level},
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
    pub(crate) gauge: Option<&'a Arc<Gauge>>,
}

impl From<Fingerprint> for Applicant<'_> {
    fn from(key: Fingerprint) -> Self {
        Self { key, rank: Rank::default(), gauge: None }
    }
}

impl Semaphores {
    pub(crate) fn new() -> Self {
        Self((0..SHARDS).map(|_| Arc::default()).collect())
    }

    #[inline(always)]
    fn shard(&self, key: Fingerprint) -> &Arc<Shard> {
        &self.0[key.shard(SHARDS)]
    }

    /// For a request with no tenant, which is not measured.
    #[inline(always)]
    pub(crate) fn try_enter(&self, key: Fingerprint, limit: usize) -> Option<Slot> {
        let shard = self.shard(key);
        shard.take(key, limit).then(|| Slot::local(LocalSlot { shard: Arc::clone(shard), key }))
    }

    pub(crate) fn enter(
        &self,
        applicant: Applicant<'_>,
        limit: usize,
        max_waiters: usize,
    ) -> Entry {
        if limit == 0 {
            return Entry::Closed;
        }
        let Applicant { key, rank, gauge } = applicant;
        let shard = self.shard(key);
        shard.update(key, |semaphore, seats, afterwards| {
            let now = gauge.map(|gauge| semaphore.measure(gauge, limit));
            if semaphore.take(limit, rank) {
                return Entry::Held(slot(
                    shard,
                    seats,
                    Seat { key, tenant: rank.tenant(), started: now },
                ));
            }
            if max_waiters == 0
                || (semaphore.waiters() >= max_waiters
                    && !semaphore.crowd().queue.make_room_for(
                        rank,
                        gauge.is_some(),
                        &mut afterwards.wakers,
                    ))
            {
                return Entry::Full;
            }
            let ticket = Some(semaphore.crowd().queue.join(rank, limit, now.unwrap_or(0)));
            let (shard, gauge) = (Arc::clone(shard), gauge.cloned());
            Entry::Queued(Box::new(LocalWaiter { shard, key, ticket, gauge }))
        })
    }

    pub(crate) fn held(&self, key: Fingerprint) -> usize {
        self.shard(key).read(key, |semaphore| semaphore.held).unwrap_or(0)
    }

    /// The limit that `key` has found, if it is still known.
    pub(crate) fn level(&self, key: Fingerprint) -> Option<usize> {
        self.shard(key).read(key, |semaphore| semaphore.level().map(Level::limit))?
    }

    /// The mean of late, if `key` is measured.
    pub(crate) fn latency(&self, key: Fingerprint) -> Option<Duration> {
        self.shard(key).read(key, |semaphore| semaphore.latency())?
    }
}

/// For a holder that has just been counted. A plain one needs no seat.
fn slot(shard: &Arc<Shard>, seats: &mut Seats, seat: Seat) -> Slot {
    let shard = Arc::clone(shard);
    if seat.tenant == NO_TENANT && seat.started.is_none() {
        return Slot::local(LocalSlot { shard, key: seat.key });
    }
    Slot::seated(SeatedSlot { shard, seat: seats.occupy(seat), ending: Some(Ending::Success) })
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
    /// What its release counts as. `None` is a request that was dropped unanswered.
    pub(crate) ending: Option<Ending>,
}

impl SeatedSlot {
    /// Ends the measuring of a request whose slot is held on.
    pub(crate) fn end(&self, ending: Option<Ending>) {
        self.shard.end(self.seat, ending, true);
    }
}

impl Drop for SeatedSlot {
    fn drop(&mut self) {
        self.shard.end(self.seat, self.ending, false);
    }
}

struct LocalWaiter {
    shard: Arc<Shard>,
    key: Fingerprint,
    /// `None` once it has entered.
    ticket: Option<u64>,
    gauge: Option<Arc<Gauge>>,
}

impl Waiter for LocalWaiter {
    fn poll_woken(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let poll = |semaphore: &mut Semaphore| {
            Some(semaphore.crowd.as_mut()?.queue.poll_woken(self.ticket?, cx))
        };
        self.shard.read(self.key, poll).flatten().unwrap_or(Poll::Ready(()))
    }

    fn try_enter(mut self: Box<Self>, limit: usize) -> Reply<Entry> {
        let Some(ticket) = self.ticket.filter(|_| limit > 0) else {
            return Reply::ready(Ok(Entry::Closed));
        };
        let entry = self.shard.update(self.key, |semaphore, seats, afterwards| {
            let now = self.gauge.as_ref().map(|gauge| semaphore.measure(gauge, limit));
            let slots = semaphore.slots();
            match semaphore.crowd().queue.turn_of(ticket, limit, slots, &mut afterwards.wakers) {
                Turn::Come(tenant) => {
                    semaphore.held += 1;
                    Some(Entry::Held(slot(
                        &self.shard,
                        seats,
                        Seat { key: self.key, tenant, started: now },
                    )))
                }
                Turn::PutOut => Some(Entry::Full),
                Turn::NotYet => None,
            }
        });
        self.ticket.take_if(|_| entry.is_some());
        Reply::ready(Ok(entry.unwrap_or_else(|| Entry::Queued(self))))
    }
}

impl Drop for LocalWaiter {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            self.shard.update(self.key, |semaphore, _, _| semaphore.crowd().queue.leave(ticket));
        }
    }
}
