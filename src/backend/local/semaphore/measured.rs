//! A key whose requests are timed, for a short queue or an adaptive limit: how long its waiters
//! wait, and in which order. Times are in nanoseconds.

use std::{ops::RangeInclusive, sync::Arc};

use super::{queue::Limit, tenancies::Tenancies};
use crate::{
    algorithm::adaptive::{Level, Move, Outcome},
    clock::Clock,
};

/// So many latencies, or so long if that is more. The long one sees a clump of requests through.
const SHORT_WAIT: (f64, f64) = (2.0, 1e8);
const LONG_WAIT: (f64, f64) = (32.0, 1e9);

/// However fast the service, nothing about its queue is done in less time than this.
const MOMENT: f64 = 1e7;

/// After a hang-up the queue turns round for so many latencies: in order, each slot would go to a
/// client who is about to leave.
const IMPATIENCE_LASTS: f64 = 10.0;

/// The debt is at most so many turns, and at least this share of the time pays it off.
const MOST_DEBT: f64 = 8.0;
const LEAST_IDLE: f64 = 0.02;

/// What the keys of one limiter share.
pub(crate) struct AdaptiveSettings {
    pub(crate) bounds: RangeInclusive<usize>,
    pub(crate) clock: Clock,
    /// `None` for a fixed limit.
    pub(crate) report: Option<Box<dyn Fn(Move) + Send + Sync>>,
}

pub(super) struct Measured {
    pub(super) level: Level,
    pub(super) settings: Arc<AdaptiveSettings>,
    pub(super) tenancies: Tenancies,
    impatient_until: u64,
    /// How many turns of the slots it would take to serve those who were turned away. Idle slots
    /// pay it off, so a few refusals between lulls are not taken for a flood.
    debt: f64,
}

/// What a waiter is told.
#[derive(Clone, Copy, Default)]
pub(crate) struct Advice {
    /// In all, unless it was given a time.
    pub(crate) longest_wait: u64,
    /// Only an asking makes the limit grow while nothing ends, so it should ask again after this.
    pub(crate) asks_after: u64,
}

impl Measured {
    pub(super) fn new(settings: &Arc<AdaptiveSettings>) -> Self {
        let level = Level::new(&settings.bounds, settings.clock.steady_nanos());
        let (settings, tenancies) = (Arc::clone(settings), Tenancies::default());
        Self { level, settings, tenancies, impatient_until: 0, debt: 0.0 }
    }

    /// Comes before any change to the key.
    pub(super) fn catch_up(&mut self, held: usize, waiters: usize) -> u64 {
        let (level, now) = (&mut self.level, self.settings.clock.steady_nanos());
        if self.debt > 0.0 {
            let idle = level.slots().saturating_sub(held) as f64 / level.limit() as f64;
            let turns = now.saturating_sub(level.now) as f64 / level.turn();
            self.debt -= self.debt.min(turns * idle.max(LEAST_IDLE));
        }
        level.pass(held, waiters, now);
        level.now
    }

    pub(super) fn turn_away(&mut self) {
        self.debt = MOST_DEBT.min(self.debt + (self.level.limit() as f64).recip());
    }

    pub(super) fn end(&mut self, came: u64, outcome: Outcome, held: usize) -> Option<Move> {
        if outcome == Outcome::HungUp {
            let lasts = IMPATIENCE_LASTS * self.level.latency().unwrap_or(0.0);
            self.impatient_until = self.level.now.saturating_add(lasts as u64);
        }
        self.level.end(came, outcome, held, self.debt > 0.0)
    }

    pub(super) fn advice(&self, limit: Limit) -> Advice {
        let wait = |(times, least): (f64, f64), nanos: f64| (times * nanos).max(least) as u64;
        if limit != Limit::Found || (self.debt > 1.0 && self.level.is_overloaded()) {
            let longest_wait = wait(SHORT_WAIT, self.level.latency().unwrap_or(0.0));
            return Advice { longest_wait, asks_after: u64::MAX };
        }
        let asks_after = self.level.glance().max(MOMENT) as u64;
        Advice { longest_wait: wait(LONG_WAIT, self.level.turn()), asks_after }
    }

    /// A line with a waiter from before this time is served newest first.
    pub(super) fn overdue(&self) -> Option<u64> {
        let (latency, now) = (self.level.latency().unwrap_or(f64::MAX), self.level.now);
        let in_order = if now < self.impatient_until || self.debt > 0.0 {
            latency / 4.0
        } else {
            self.level.pinned.map(|_| latency.max(MOMENT))?
        };
        Some(now.saturating_sub(in_order as u64))
    }
}
