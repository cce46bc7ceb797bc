//! One key's slots. Most keys are only a count of holders.

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use super::queue::{NO_TENANT, OWN_LEVEL, Queue, Rank, Slots, Tenant, Wakers};
use crate::{
    algorithm::adaptive::{Ending, Level, Move, Sample},
    clock::Clock,
    key::Fingerprint,
};

/// However fast the service, a short queue stays in order for so long, or callers who each wait for
/// their last answer would starve one another. After a hang-up it turns round much sooner,
/// for a while: in order, each slot would go to a client who is about to leave.
const SHORTEST_BACKLOG_NANOS: f64 = 1e7;
const IMPATIENCE_LASTS_LATENCIES: f64 = 10.0;

/// What the keys of a limiter need that measures its requests, for a short queue or an adaptive limit.
pub(crate) struct Gauge {
    pub(crate) bounds: RangeInclusive<usize>,
    pub(crate) clock: Clock,
    pub(crate) report: Box<dyn Fn(Move) + Send + Sync>,
}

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

struct Measured {
    level: Level,
    gauge: Arc<Gauge>,
    last_used: u64,
    impatient_until: u64,
}

/// What has to be done once the lock is released, since it runs foreign code.
#[derive(Default)]
pub(super) struct Afterwards {
    pub(super) wakers: Wakers,
    moved: Option<(Arc<Gauge>, Move)>,
}

impl Afterwards {
    pub(super) fn run(self) {
        self.wakers.into_iter().for_each(|waker| waker.wake());
        self.moved.inspect(|(gauge, moved)| (gauge.report)(*moved));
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

    pub(super) fn level(&self) -> Option<&Level> {
        self.measured().map(|measured| &measured.level)
    }

    pub(super) fn latency(&self) -> Option<Duration> {
        self.level()?.latency_nanos().map(|nanos| Duration::from_nanos(nanos as u64))
    }

    /// When it was last used, if nothing but its level keeps it.
    pub(super) fn idle_since(&self) -> Option<u64> {
        self.measured().filter(|_| self.held + self.waiters() == 0).map(|it| it.last_used)
    }

    pub(super) fn waiters(&self) -> usize {
        self.crowd.as_ref().map_or(0, |crowd| crowd.queue.waiters())
    }

    pub(super) fn slots(&self) -> Slots {
        let overdue =
            self.measured().map(|Measured { level, last_used, impatient_until, .. }| {
                let latency = level.latency_nanos().unwrap_or(f64::MAX);
                let is_impatient = last_used < impatient_until;
                let backlog =
                    if is_impatient { latency / 4.0 } else { latency.max(SHORTEST_BACKLOG_NANOS) };
                last_used.saturating_sub(backlog as u64)
            });
        Slots { held: self.held, level: self.level().map(Level::limit), overdue }
    }

    /// Gives the time, for a request that comes under `limit`.
    pub(super) fn measure(&mut self, gauge: &Arc<Gauge>, limit: usize) -> u64 {
        let now = gauge.clock.steady_nanos();
        let measured = self.crowd().measured.get_or_insert_with(|| {
            let level = Level::new(&gauge.bounds, now);
            Box::new(Measured {
                level,
                gauge: Arc::clone(gauge),
                last_used: now,
                impatient_until: 0,
            })
        });
        measured.level.pin(Some(limit).filter(|limit| *limit != OWN_LEVEL), now);
        measured.last_used = now;
        now
    }

    /// A newcomer counts the waiters as if they held slots, so it cannot take one of theirs.
    #[inline(always)]
    pub(super) fn take(&mut self, limit: usize, rank: Rank) -> bool {
        if self.crowd.is_some() || rank.tenant.is_some() {
            return self.take_in_a_crowd(limit, rank);
        }
        let is_free = self.held < limit;
        self.held += usize::from(is_free);
        is_free
    }

    #[inline(never)]
    fn take_in_a_crowd(&mut self, limit: usize, rank: Rank) -> bool {
        let is_free = self.waiters() < self.slots().free_under(limit);
        if is_free {
            self.crowd().queue.count_holders(rank.tenant(), 1);
            self.held += 1;
        } else if let Some(measured) = self.crowd.as_mut().and_then(|it| it.measured.as_mut()) {
            measured.level.note_full(measured.last_used);
        }
        is_free
    }

    /// Tells the level how a holder's request has ended.
    pub(super) fn end(
        &mut self,
        started: u64,
        ending: Option<Ending>,
        afterwards: &mut Afterwards,
    ) {
        let (held, waiters) = (self.held, self.waiters());
        let Some(measured) = self.crowd().measured.as_deref_mut() else { return };
        let Measured { level, gauge, last_used, impatient_until } = measured;
        *last_used = gauge.clock.steady_nanos();
        if ending.is_none() {
            let lasts = IMPATIENCE_LASTS_LATENCIES * level.latency_nanos().unwrap_or(0.0);
            *impatient_until = last_used.saturating_add(lasts as u64);
        }
        let moved = level.step(Sample { started, ending, held, waiters }, *last_used);
        afterwards.moved = moved.map(|moved| (Arc::clone(gauge), moved));
    }

    pub(super) fn release(&mut self, tenant: Tenant) {
        self.held -= 1;
        if let Some(crowd) = &mut self.crowd {
            crowd.queue.count_holders(tenant, -1);
        }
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
