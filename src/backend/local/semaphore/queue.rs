//! The waiters for one key, and whose turn is next.
//!
//! Each class of each tenant is a *line*. The next turn is that of the highest class, and within it
//! of the tenant that holds fewest slots. With one class and one tenant, that is first come, first
//! served. Each operation takes time in the logarithm of the waiters.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    task::{Context, Poll, Waker},
};

use hashbrown::HashTable;
use smallvec::SmallVec;

use crate::{key::Fingerprint, priority::Priority};

/// Over all queues, since a waiter that was put out may keep its ticket for longer than its queue lasts.
static NEXT_TICKET: AtomicU64 = AtomicU64::new(0);

pub(super) type Wakers = SmallVec<[Waker; 2]>;

/// What decides a waiter's place, besides when it came.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Rank {
    pub(crate) priority: Priority,
    pub(crate) tenant: Option<Fingerprint>,
}

/// A tenant's fingerprint.
pub(super) type Tenant = u64;
pub(super) const NO_TENANT: Tenant = 0;

impl Rank {
    pub(super) fn tenant(self) -> Tenant {
        self.tenant.map_or(NO_TENANT, Fingerprint::bits)
    }
}

#[derive(Default)]
pub(super) struct Queue {
    places: BTreeMap<u64, Place>,
    /// Each exists only while it has a holder or a waiter.
    shares: HashTable<Share>,
    /// By class, tenant and ticket.
    waiting: BTreeSet<(usize, Tenant, u64)>,
    /// Lines by class, slots held and oldest ticket. The first is served next.
    by_merit: BTreeSet<(usize, usize, u64, Tenant)>,
    /// Lines by class, and slots and places together. The last gives a place up.
    by_bulk: BTreeSet<(usize, usize, Tenant)>,
    /// Those whose turn has come, by class and ticket. A slot is kept free for each.
    woken: BTreeSet<(usize, u64)>,
}

pub(super) struct Place {
    class: usize,
    tenant: Tenant,
    since: u64,
    /// The limit as this waiter last saw it. The limiter has it try again after any change.
    pub(super) limit: Limit,
    waker: Option<Waker>,
}

#[derive(Default)]
struct Share {
    tenant: Tenant,
    /// With those kept for its woken waiters.
    held: usize,
    lines: [Line; Priority::CLASSES],
}

#[derive(Clone, Copy, Default)]
struct Line {
    length: usize,
    oldest: u64,
    /// Since it was last empty, one of its waiters has left unserved or has waited long.
    is_backed_up: bool,
}

/// The state of a key's slots.
#[derive(Clone, Copy)]
pub(super) struct Slots {
    pub(super) held: usize,
    /// What [`Limit::Found`] comes to.
    pub(super) found: usize,
    /// In a short queue, a line with a waiter from before this time is served newest first.
    pub(super) overdue: Option<u64>,
}

/// The limit that a request asks under.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Limit {
    /// For the key or the limiter. It pins an adaptive limit.
    Set(usize),
    /// For this request alone.
    Given(usize),
    /// The one that an adaptive limit has found for the key.
    Found,
}

impl Limit {
    pub(crate) fn is_closed(self) -> bool {
        matches!(self, Self::Set(0) | Self::Given(0))
    }
}

impl Slots {
    pub(super) fn free_under(self, limit: Limit) -> usize {
        let (Limit::Set(limit) | Limit::Given(limit)) = limit else {
            return self.found.saturating_sub(self.held);
        };
        limit.saturating_sub(self.held)
    }
}

pub(super) enum Turn {
    Come(Tenant),
    NotYet,
    PutOut,
}

impl Queue {
    pub(super) fn waiters(&self) -> usize {
        self.places.len()
    }

    /// Whether it knows nothing but the number of holders.
    pub(super) fn is_plain(&self) -> bool {
        self.places.is_empty()
            && self.shares.len() <= 1
            && self.shares.iter().all(|share| share.tenant == NO_TENANT)
    }

    pub(super) fn count_holders(&mut self, tenant: Tenant, change: isize) {
        // With nobody to rank it is a plain count, and the share of no tenant is kept for the next.
        if self.places.is_empty()
            && tenant == NO_TENANT
            && let Some(share) = self.shares.iter_mut().next().filter(|it| it.tenant == NO_TENANT)
        {
            share.held = share.held.saturating_add_signed(change);
            return;
        }
        self.change(tenant, |share, _| share.held = share.held.saturating_add_signed(change));
    }

    pub(super) fn join(&mut self, rank: Rank, limit: Limit, now: u64) -> u64 {
        let (class, tenant) = (rank.priority.class(), rank.tenant());
        let ticket = NEXT_TICKET.fetch_add(1, Relaxed);
        self.places.insert(ticket, Place { class, tenant, since: now, limit, waker: None });
        self.change(tenant, |share, waiting| share.line_up(waiting, class, ticket));
        ticket
    }

    /// Puts the least deserving waiter out, if one of `rank` deserves more. In a short queue that is
    /// full, the oldest of a line deserves least. In any other, the newest does.
    pub(super) fn make_room_for(
        &mut self,
        rank: Rank,
        is_short: bool,
        wakers: &mut Wakers,
    ) -> bool {
        let Some(&(class, bulk, tenant)) = self.by_bulk.last() else { return false };
        let own = (rank.priority.class(), rank.tenant());
        let own_bulk = self.share(own.1).map_or(0, |share| share.bulk(own.0));
        let ticket = match ((own.0, own_bulk + 1) < (class, bulk), is_short) {
            (true, true) => self.oldest(class, tenant),
            (true, false) => Some(self.newest(class, tenant)),
            (false, true) => self.oldest(own.0, own.1),
            (false, false) => None,
        };
        wakers.extend(ticket.and_then(|ticket| self.leave(ticket)?.waker));
        ticket.is_some()
    }

    pub(super) fn leave(&mut self, ticket: u64) -> Option<Place> {
        let place @ Place { class, tenant, .. } = self.places.remove(&ticket)?;
        let was_woken = self.woken.remove(&(class, ticket));
        self.change(tenant, |share, waiting| match was_woken {
            true => share.held -= 1,
            false => share.step_out(waiting, class, ticket, true),
        });
        Some(place)
    }

    pub(super) fn poll_woken(&mut self, ticket: u64, cx: &mut Context<'_>) -> Poll<()> {
        match self.places.get_mut(&ticket) {
            Some(place) if !self.woken.contains(&(place.class, ticket)) => {
                place.waker = Some(cx.waker().clone());
                Poll::Pending
            }
            _ => Poll::Ready(()),
        }
    }

    /// Wakes waiters for as long as there are slots to keep for them.
    pub(super) fn wake_due(&mut self, slots: Slots, wakers: &mut Wakers) {
        while let Some(&(class, _, oldest, tenant)) = self.by_merit.first() {
            let is_backed_up = slots.overdue.is_some_and(|overdue| {
                self.places[&oldest].since < overdue
                    || self.share(tenant).is_some_and(|share| share.lines[class].is_backed_up)
            });
            let ticket = if is_backed_up { self.newest(class, tenant) } else { oldest };
            let Some(place) = self.places.get_mut(&ticket) else { return };
            if self.woken.len() >= slots.free_under(place.limit) {
                return;
            }
            wakers.extend(place.waker.take());
            self.woken.insert((class, ticket));
            self.change(tenant, |share, waiting| {
                share.step_out(waiting, class, ticket, is_backed_up);
                share.held += 1;
            });
        }
    }

    /// If its turn has come, the waiter is gone from the queue and counts as a holder.
    pub(super) fn turn_of(
        &mut self,
        ticket: u64,
        limit: Limit,
        slots: Slots,
        wakers: &mut Wakers,
    ) -> Turn {
        let Some(place) = self.places.get_mut(&ticket) else { return Turn::PutOut };
        place.limit = limit;
        let (own, tenant, free) = ((place.class, ticket), place.tenant, slots.free_under(limit));
        self.wake_due(slots, wakers);
        if !self.woken.contains(&own) {
            return Turn::NotYet;
        }
        if self.woken.len() <= free || self.woken.iter().take(free).any(|other| *other == own) {
            self.woken.remove(&own);
            self.places.remove(&ticket);
            return Turn::Come(tenant);
        }
        // The limit has fallen. Those behind it go back too, or they would overtake it.
        for (class, ticket) in self.woken.split_off(&own) {
            self.change(self.places[&ticket].tenant, |share, waiting| {
                share.line_up(waiting, class, ticket);
                share.held -= 1;
            });
        }
        Turn::NotYet
    }

    fn share(&self, tenant: Tenant) -> Option<&Share> {
        self.shares.find(tenant, |share| share.tenant == tenant)
    }

    fn oldest(&self, class: usize, tenant: Tenant) -> Option<u64> {
        Some(self.share(tenant)?.lines[class])
            .filter(|line| line.length > 0)
            .map(|line| line.oldest)
    }

    /// Of a line that is not empty.
    fn newest(&self, class: usize, tenant: Tenant) -> u64 {
        self.waiting.range(..=(class, tenant, u64::MAX)).next_back().map_or(0, |last| last.2)
    }

    /// Changes a tenant's share, and keeps its lines in order.
    fn change(&mut self, tenant: Tenant, change: impl FnOnce(&mut Share, &mut Waiting)) {
        let entry = self.shares.entry(tenant, |share| share.tenant == tenant, |share| share.tenant);
        let mut entry = entry.or_insert_with(|| Share { tenant, ..Share::default() });
        let share = entry.get_mut();
        for (class, line) in share.lines_in_use() {
            self.by_merit.remove(&(class, share.held, line.oldest, tenant));
            self.by_bulk.remove(&(class, share.bulk(class), tenant));
        }
        change(share, &mut self.waiting);
        for (class, line) in share.lines_in_use() {
            self.by_merit.insert((class, share.held, line.oldest, tenant));
            self.by_bulk.insert((class, share.bulk(class), tenant));
        }
        if share.held == 0 && share.lines_in_use().next().is_none() {
            entry.remove();
            let tenants = self.shares.len();
            if self.shares.capacity() > 8 * (tenants + 8) {
                self.shares.shrink_to(2 * tenants, |share| share.tenant);
            }
        }
    }
}

type Waiting = BTreeSet<(usize, Tenant, u64)>;

impl Share {
    fn lines_in_use(&self) -> impl Iterator<Item = (usize, &Line)> {
        self.lines.iter().enumerate().filter(|(_, line)| line.length > 0)
    }

    fn bulk(&self, class: usize) -> usize {
        self.held + self.lines[class].length
    }

    fn line_up(&mut self, waiting: &mut Waiting, class: usize, ticket: u64) {
        waiting.insert((class, self.tenant, ticket));
        let line = &mut self.lines[class];
        line.oldest = if line.length == 0 { ticket } else { line.oldest.min(ticket) };
        line.length += 1;
    }

    fn step_out(&mut self, waiting: &mut Waiting, class: usize, ticket: u64, is_backed_up: bool) {
        waiting.remove(&(class, self.tenant, ticket));
        let line = &mut self.lines[class];
        line.length -= 1;
        line.is_backed_up = line.length > 0 && (line.is_backed_up || is_backed_up);
        if line.oldest == ticket {
            line.oldest =
                waiting.range((class, self.tenant, 0)..).next().map_or(0, |first| first.2);
        }
    }
}
