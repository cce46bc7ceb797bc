//! Where the limit goes after each round.
//!
//! A service has a *knee*: the most requests that it runs at once. Past it they only queue, so
//! latency rises and throughput does not. Latency alone cannot tell that from a service that has
//! become slower, so the law changes the limit and looks whether throughput follows.

use std::ops::RangeInclusive;

use super::round::{Reading, Round};

const FIRST_LIMIT: f64 = 32.0;

/// The limit binds if this share of it is in use, on average over time.
const BINDS: f64 = 0.8;

/// A change by this factor is no chance.
const NOTICEABLE: f64 = 1.3;

/// A dip leaves this much of the limit, and shows queueing if that much of the throughput is left.
const DIP: f64 = 0.65;
const THROUGHPUT_HOLDS: f64 = 0.87;

/// After a dip that finds a new baseline, and after one that confirms it.
const ROUNDS_BETWEEN_DIPS: [u32; 2] = [8, 30];

pub(super) struct Law {
    pub(super) bounds: RangeInclusive<f64>,
    pub(super) limit: f64,
    /// The latencies when nothing queues, and the throughput of a calm.
    pub(super) baseline: Option<Reading>,
    pub(super) phase: Phase,
}

/// An experiment has the reading from before it.
#[derive(Clone, Copy)]
pub(super) enum Phase {
    /// No overload is known. The experiment is a doubling.
    Open(Option<Reading>),
    Dipping(Reading),
    Holding {
        first: f64,
        rounds_left: u32,
    },
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Why {
    Room,
    Growth,
    Latency,
    Dip,
    Losses,
    Pinned,
}

impl Why {
    pub(crate) const NAMES: [&str; 6] = ["room", "growth", "latency", "dip", "losses", "pinned"];
}

impl Law {
    pub(super) fn new(bounds: &RangeInclusive<usize>) -> Self {
        let bounds = *bounds.start() as f64..=*bounds.end() as f64;
        let limit = FIRST_LIMIT.clamp(*bounds.start(), *bounds.end());
        Self { bounds, limit, baseline: None, phase: Phase::Open(None) }
    }

    pub(super) fn binds(&self, load: f64) -> bool {
        load >= BINDS * self.limit.round()
    }

    pub(super) fn experiment(&self) -> Option<Reading> {
        let (Phase::Dipping(before) | Phase::Open(Some(before))) = self.phase else { return None };
        Some(before)
    }

    pub(super) fn open_at(&mut self, limit: f64, why: Why) -> Why {
        self.go(Phase::Open(None), limit, why)
    }

    pub(super) fn make_room(&mut self, round: &Round) -> Why {
        let now = round.reading();
        if round.is_as_usual() && self.baseline.is_some_and(|known| known.span > 2.0 * now.span) {
            self.learn(now);
        }
        self.open_at(2.0 * self.limit, Why::Room)
    }

    /// The limit without the room that `load` does not need.
    pub(super) fn fit(&self, load: usize) -> f64 {
        self.limit.min(FIRST_LIMIT.max(2.0 * load as f64))
    }

    pub(super) fn after(&mut self, round: &Round) -> Why {
        let now = round.reading();
        let baseline = self.baseline.unwrap_or(now);
        let is_busier = self.baseline.is_some() && now.throughput >= BINDS * baseline.throughput;
        match self.phase {
            Phase::Open(_) if !self.binds(now.load) => {
                self.baseline = Some(drifted(baseline, now));
                self.open_at(self.fit(round.peak).max(0.7 * self.limit), Why::Room)
            }
            Phase::Open(Some(before)) if now.throughput >= NOTICEABLE * before.throughput => {
                self.learn(if before.latency < now.latency { before } else { now });
                self.grow(now)
            }
            Phase::Open(_) if round.is_as_usual() && self.limit < *self.bounds.end() => {
                self.grow(now)
            }
            Phase::Open(Some(before)) => {
                self.limit = self.limit.min(before.load);
                self.dip(now, before)
            }
            // More have come and none is quick, so a doubling would only do harm.
            Phase::Open(None) if is_busier && !round.has_quick_answers() => self.dip(now, now),
            Phase::Open(None) => self.grow(now),
            Phase::Dipping(_) if !self.binds(now.load) => self.make_room(round),
            Phase::Dipping(before) if now.throughput >= THROUGHPUT_HOLDS * before.throughput => {
                let throughput = before.throughput.max(now.throughput);
                self.dip(now, Reading { throughput, ..before })
            }
            Phase::Dipping(before) => {
                self.hold(before.load.min(now.load * before.throughput / now.throughput), now)
            }
            Phase::Holding { first, rounds_left } => {
                let aim = above(self.limit * baseline.latency / now.latency).midpoint(self.limit);
                match rounds_left.checked_sub(1) {
                    _ if aim > NOTICEABLE * first => self.grow(now),
                    Some(rounds_left) if NOTICEABLE * aim >= first => {
                        self.go(Phase::Holding { first, rounds_left }, aim, Why::Latency)
                    }
                    _ => self.dip(now, now),
                }
            }
        }
    }

    fn learn(&mut self, unqueued: Reading) {
        let throughput = self.baseline.unwrap_or(unqueued).throughput;
        self.baseline = Some(Reading { throughput, ..unqueued });
    }

    fn grow(&mut self, now: Reading) -> Why {
        self.go(Phase::Open(Some(now)), 2.0 * self.limit, Why::Growth)
    }

    fn dip(&mut self, now: Reading, before: Reading) -> Why {
        if self.limit.round() > *self.bounds.start() {
            // It goes further if the baseline foretells a knee that is far below.
            let knee = now.load * self.baseline.unwrap_or(now).latency / now.latency;
            let limit = (2.0 * knee).max(self.limit / 3.0).min(DIP * self.limit.round());
            return self.go(Phase::Dipping(before), limit, Why::Dip);
        }
        // It can go no lower, so this is the least latency that there is.
        let latency = now.latency * (self.limit / now.load).min(1.0);
        self.hold(self.limit, Reading { latency, ..now })
    }

    fn hold(&mut self, knee: f64, unqueued: Reading) -> Why {
        let same = THROUGHPUT_HOLDS * unqueued.latency..unqueued.latency / THROUGHPUT_HOLDS;
        let is_confirmed = self.baseline.is_some_and(|known| same.contains(&known.latency));
        let rounds_left = ROUNDS_BETWEEN_DIPS[usize::from(is_confirmed)];
        self.learn(unqueued);
        let first = above(knee).min(*self.bounds.end());
        self.go(Phase::Holding { first, rounds_left }, first, Why::Latency)
    }

    fn go(&mut self, phase: Phase, limit: f64, why: Why) -> Why {
        // Unlike `clamp`, this leaves no NaN.
        (self.phase, self.limit) = (phase, limit.max(*self.bounds.start()).min(*self.bounds.end()));
        why
    }
}

/// So that an error in the baseline idles no worker.
fn above(knee: f64) -> f64 {
    1.2 * knee + 0.7
}

/// It follows a service that has changed, but falls behind a queue that is building up.
fn drifted(from: Reading, to: Reading) -> Reading {
    let mixed = |of: fn(Reading) -> f64| of(from) + (of(to) - of(from)) / 16.0;
    let (latency, throughput) = (mixed(|it| it.latency), mixed(|it| it.throughput));
    Reading { latency, throughput, span: mixed(|it| it.span * it.latency) / latency, ..to }
}
