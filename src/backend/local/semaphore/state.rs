//! One key's slots. Most keys are only a count of holders.

use std::sync::Arc;

use super::{
    measured::{AdaptiveSettings, Advice, Measured},
    queue::{Limit, NO_TENANT, Queue, Rank, Slots, Tenant, Wakers},
    seats::Seat,
};
use crate::{
    algorithm::adaptive::{Level, Move, Outcome},
    key::Fingerprint,
};

/// Exists while it has a holder or a waiter, and for some time longer if it is measured.
pub(super) struct Semaphore {
    pub(super) key: Fingerprint,
    pub(super) held: usize,
    pub(super) crowd: Option<Box<Crowd>>,
}

#[derive(Default)]
pub(super) struct Crowd {
    pub(super) queue: Queue,
    measured: Option<Box<Measured>>,
}

/// What has to be done once the lock is released, since it runs foreign code.
#[derive(Default)]
pub(super) struct Afterwards {
    pub(super) wakers: Wakers,
    moved: Option<(Arc<AdaptiveSettings>, Move)>,
}

impl Afterwards {
    pub(super) fn is_empty(&self) -> bool {
        self.wakers.is_empty() && self.moved.is_none()
    }

    pub(super) fn run(self) {
        self.wakers.into_iter().for_each(|waker| waker.wake());
        if let Some((settings, moved)) = self.moved {
            settings.report.as_ref().inspect(|report| report(moved));
        }
    }

    fn report(&mut self, moved: Option<Move>, measured: &Measured) {
        if let Some(moved) = moved {
            self.moved = Some((Arc::clone(&measured.settings), moved));
        }
    }
}

impl Crowd {
    /// A limit that is set counts every holder.
    fn write_off_lingerers(&mut self) {
        let Some(measured) = self.measured.as_mut().filter(|it| it.level.pinned.is_none()) else {
            return;
        };
        while let Some(tenant) = measured.tenancies.write_off(measured.level.counts_from()) {
            self.queue.count_holders(tenant, -1);
        }
    }
}

impl Semaphore {
    pub(super) fn new(key: Fingerprint) -> Self {
        Self { key, held: 0, crowd: None }
    }

    pub(super) fn crowd(&mut self) -> &mut Crowd {
        self.crowd.get_or_insert_with(|| {
            let mut crowd = Box::<Crowd>::default();
            crowd.queue.count_holders(NO_TENANT, self.held as isize);
            crowd
        })
    }

    fn measured(&self) -> Option<&Measured> {
        self.crowd.as_ref()?.measured.as_deref()
    }

    fn measured_mut(&mut self) -> Option<&mut Measured> {
        self.crowd.as_mut()?.measured.as_deref_mut()
    }

    pub(super) fn level(&self) -> Option<&Level> {
        self.measured().map(|measured| &measured.level)
    }

    pub(super) fn level_mut(&mut self) -> Option<&mut Level> {
        self.measured_mut().map(|measured| &mut measured.level)
    }

    pub(super) fn advice(&self, limit: Limit) -> Advice {
        self.measured().map(|measured| measured.advice(limit)).unwrap_or_default()
    }

    /// When it was last used, if nothing but its level keeps it.
    pub(super) fn idle_since(&self) -> Option<u64> {
        self.level().filter(|_| self.held + self.waiters() == 0).map(|level| level.now)
    }

    pub(super) fn waiters(&self) -> usize {
        self.crowd.as_ref().map_or(0, |crowd| crowd.queue.waiters())
    }

    pub(super) fn slots(&self) -> Slots {
        let overdue = self.measured().filter(|_| self.waiters() > 0).and_then(Measured::overdue);
        Slots { held: self.held, found: self.level().map_or(0, Level::slots), overdue }
    }

    /// Tells the level of a request that asks under `limit`, and gives the time.
    pub(super) fn measure(
        &mut self,
        settings: &Arc<AdaptiveSettings>,
        limit: Limit,
        afterwards: &mut Afterwards,
    ) -> u64 {
        let (held, waiters) = (self.held, self.waiters());
        let measured =
            self.crowd().measured.get_or_insert_with(|| Box::new(Measured::new(settings)));
        let now = measured.catch_up(held, waiters);
        match limit {
            Limit::Set(limit) => measured.level.pin(Some(limit)),
            Limit::Given(_) => {}
            Limit::Found => {
                measured.level.pin(None);
                if held + waiters >= measured.level.slots() {
                    afterwards.report(measured.level.want_room(), measured);
                }
            }
        }
        now
    }

    /// A newcomer counts the waiters as if they held slots, so it cannot take one of theirs.
    #[inline]
    pub(super) fn take(&mut self, limit: Limit, rank: Rank) -> bool {
        match limit {
            Limit::Set(limit) | Limit::Given(limit)
                if self.crowd.is_none() && rank.tenant.is_none() =>
            {
                let is_free = self.held < limit;
                self.held += usize::from(is_free);
                is_free
            }
            _ => self.take_in_a_crowd(limit, rank),
        }
    }

    #[inline(never)]
    fn take_in_a_crowd(&mut self, limit: Limit, rank: Rank) -> bool {
        let is_free = self.waiters() < self.slots().free_under(limit);
        if is_free {
            self.crowd().queue.count_holders(rank.tenant(), 1);
            self.held += 1;
        }
        is_free
    }

    /// A request has gone without a slot.
    pub(super) fn turn_away(&mut self, limit: Limit) {
        if let Some(measured) = self.measured_mut().filter(|_| limit == Limit::Found) {
            measured.turn_away();
        }
    }

    /// Tells the level of a holder that has just been counted.
    pub(super) fn begin(&mut self, came: u64, tenant: Tenant) {
        let Some(measured) = self.measured_mut() else { return };
        measured.level.enter();
        if tenant != NO_TENANT {
            measured.tenancies.begin(came, tenant);
        }
    }

    /// Tells the level how a holder's request has ended, unless it knows already.
    pub(super) fn end(&mut self, seat: Seat, outcome: Outcome, afterwards: &mut Afterwards) {
        let (held, waiters) = (self.held, self.waiters());
        let Some((came, measured)) = seat.came.zip(self.measured_mut()) else { return };
        measured.catch_up(held, waiters);
        if !seat.has_ended {
            afterwards.report(measured.end(came, outcome, held), measured);
            self.crowd().write_off_lingerers();
        }
    }

    pub(super) fn release(&mut self, seat: Seat) {
        self.held -= 1;
        let Some(Crowd { queue, measured }) = self.crowd.as_deref_mut() else { return };
        if let Some((came, measured)) = seat.came.zip(measured.as_mut()) {
            measured.level.leave(came);
            if seat.tenant != NO_TENANT && !measured.tenancies.end(came, seat.tenant, self.held) {
                return;
            }
        }
        queue.count_holders(seat.tenant, -1);
    }

    /// Wakes whoever may enter, and forgets what is no longer needed. Says whether anything is left.
    pub(super) fn tidy(&mut self, afterwards: &mut Afterwards) -> bool {
        if self.waiters() > 0 {
            let slots = self.slots();
            self.crowd().queue.wake_due(slots, &mut afterwards.wakers);
        }
        self.crowd.take_if(|crowd| crowd.measured.is_none() && crowd.queue.is_plain());
        self.held > 0 || self.crowd.is_some()
    }
}
