//! A fair semaphore for each key.
//!
//! A freed slot is not handed over. The waiter whose turn it is gets woken, and enters by itself
//! under the limit of that moment; a newcomer counts the waiters as if they held slots, so it
//! cannot take that one. Nothing is in transit, so a cancelled waiter has nothing to give back,
//! and a lowered limit holds at once.

use std::{
    collections::BTreeMap,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use hashbrown::HashTable;
use smallvec::SmallVec;

use crate::{
    backend::{Entry, Reply, Slot, Waiter},
    key::Fingerprint,
    sync::{Mutex, lock},
};

const SHARDS: usize = 16;

#[derive(Clone)]
pub(crate) struct Semaphores(Box<[Arc<Shard>]>);

#[derive(Default)]
#[repr(align(64))]
struct Shard(Mutex<HashTable<Semaphore>>);

/// Exists only while it has a holder or a waiter.
struct Semaphore {
    key: Fingerprint,
    held: usize,
    queue: Option<Box<Queue>>,
}

#[derive(Default)]
struct Queue {
    next_ticket: u64,
    places: BTreeMap<u64, Place>,
}

struct Place {
    /// The limit as this waiter last saw it. The limiter has it try again after any change.
    limit: usize,
    waker: Option<Waker>,
    woken: bool,
}

impl Semaphore {
    fn take(&mut self, limit: usize) -> bool {
        let is_free = self.held + self.waiters() < limit;
        self.held += usize::from(is_free);
        is_free
    }

    fn waiters(&self) -> usize {
        self.queue.as_ref().map_or(0, |queue| queue.places.len())
    }

    fn place(&mut self, ticket: u64) -> Option<&mut Place> {
        self.queue.as_mut()?.places.get_mut(&ticket)
    }

    fn leave_queue(&mut self, ticket: u64) {
        if let Some(queue) = &mut self.queue {
            queue.places.remove(&ticket);
        }
        self.queue.take_if(|queue| queue.places.is_empty());
    }

    #[inline(never)]
    fn wake_due(&mut self) -> SmallVec<[Waker; 2]> {
        let places = self.queue.iter_mut().flat_map(|queue| queue.places.values_mut());
        (self.held..)
            .zip(places)
            .take_while(|(ahead, place)| *ahead < place.limit)
            .filter_map(|(_, place)| {
                place.woken = true;
                place.waker.take()
            })
            .collect()
    }
}

#[inline(always)]
fn find_or_make(semaphores: &mut HashTable<Semaphore>, key: Fingerprint) -> &mut Semaphore {
    let entry = semaphores.entry(key.bits(), |other| other.key == key, |other| other.key.bits());
    entry.or_insert_with(|| Semaphore { key, held: 0, queue: None }).into_mut()
}

impl Shard {
    fn take(&self, key: Fingerprint, limit: usize) -> bool {
        limit > 0 && find_or_make(&mut lock(&self.0), key).take(limit)
    }

    fn release(&self, key: Fingerprint) {
        self.update(key, |semaphore| semaphore.held -= 1);
    }

    /// Changes the semaphore, then wakes whoever may enter, or forgets it if it is unused.
    #[inline]
    fn update<T>(&self, key: Fingerprint, change: impl FnOnce(&mut Semaphore) -> T) -> Option<T> {
        let mut semaphores = lock(&self.0);
        let mut found = semaphores.find_entry(key.bits(), |other| other.key == key).ok()?;
        let semaphore = found.get_mut();
        let result = change(semaphore);
        if semaphore.queue.is_some() {
            let due = semaphore.wake_due();
            // A waker is foreign code, so it runs with the lock released.
            drop(semaphores);
            due.into_iter().for_each(Waker::wake);
        } else if semaphore.held == 0 {
            found.remove();
            let len = semaphores.len();
            if semaphores.capacity() > 8 * (len + 1) {
                semaphores.shrink_to(2 * len + 1, |other| other.key.bits());
            }
        }
        Some(result)
    }
}

impl Semaphores {
    pub(crate) fn new() -> Self {
        Self((0..SHARDS).map(|_| Arc::default()).collect())
    }

    #[inline(always)]
    pub(crate) fn try_enter(&self, key: Fingerprint, limit: usize) -> Option<Slot> {
        let shard = &self.0[key.shard(SHARDS)];
        shard.take(key, limit).then(|| Slot::local(LocalSlot { shard: Arc::clone(shard), key }))
    }

    pub(crate) fn enter(&self, key: Fingerprint, limit: usize, max_waiters: usize) -> Entry {
        if limit == 0 {
            return Entry::Closed;
        }
        let shard = &self.0[key.shard(SHARDS)];
        let mut semaphores = lock(&shard.0);
        let semaphore = find_or_make(&mut semaphores, key);
        if semaphore.take(limit) {
            return Entry::Held(Slot::local(LocalSlot { shard: Arc::clone(shard), key }));
        }
        if semaphore.waiters() >= max_waiters {
            return Entry::Full;
        }
        let queue = semaphore.queue.get_or_insert_default();
        let ticket = queue.next_ticket;
        queue.next_ticket += 1;
        queue.places.insert(ticket, Place { limit, waker: None, woken: false });
        Entry::Queued(Box::new(LocalWaiter { shard: Arc::clone(shard), key, ticket: Some(ticket) }))
    }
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

struct LocalWaiter {
    shard: Arc<Shard>,
    key: Fingerprint,
    /// `None` once it has entered. Tickets start again with each new queue, so a stale one could
    /// remove somebody else.
    ticket: Option<u64>,
}

impl Waiter for LocalWaiter {
    fn poll_woken(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let mut semaphores = lock(&self.shard.0);
        let semaphore = semaphores.find_mut(self.key.bits(), |other| other.key == self.key);
        match semaphore.zip(self.ticket).and_then(|(semaphore, ticket)| semaphore.place(ticket)) {
            Some(place) if !place.woken => {
                place.waker = Some(cx.waker().clone());
                Poll::Pending
            }
            _ => Poll::Ready(()),
        }
    }

    fn try_enter(mut self: Box<Self>, limit: usize) -> Reply<Entry> {
        let Some(ticket) = self.ticket.filter(|_| limit > 0) else {
            return Reply::ready(Ok(Entry::Closed));
        };
        let entered = self.shard.update(self.key, |semaphore| {
            let free = limit.saturating_sub(semaphore.held);
            let tickets = semaphore.queue.iter().flat_map(|queue| queue.places.keys());
            let is_due = tickets.take(free).any(|other| *other == ticket);
            if is_due {
                semaphore.leave_queue(ticket);
                semaphore.held += 1;
            } else if let Some(place) = semaphore.place(ticket) {
                (place.limit, place.woken) = (limit, false);
            }
            is_due
        });
        Reply::ready(Ok(if entered == Some(true) {
            self.ticket = None;
            Entry::Held(Slot::local(LocalSlot { shard: Arc::clone(&self.shard), key: self.key }))
        } else {
            Entry::Queued(self)
        }))
    }
}

impl Drop for LocalWaiter {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            self.shard.update(self.key, |semaphore| semaphore.leave_queue(ticket));
        }
    }
}
