//! Random histories of one key, and cutting a failing one down to what matters.

use std::time::Duration;

use fastrand::Rng;
use tower_weir::{Quota, Rate};

use crate::NANOSECOND;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Algorithm {
    Bucket { burst: u64, queue: Option<u64> },
    PayLater,
    WarmUp(Duration),
    Fixed,
    Calendar { offset: Duration },
    Sliding,
}

/// A quota whose parts the tests can read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Plan {
    pub rate: Rate,
    pub algorithm: Algorithm,
}

impl Plan {
    pub fn quota(&self) -> Quota {
        match self.algorithm {
            Algorithm::Bucket { burst, queue: None } => self.rate.burst(burst),
            Algorithm::Bucket { burst, queue: Some(queue) } => {
                self.rate.burst_then_queue(burst, queue)
            }
            Algorithm::PayLater => self.rate.pay_later(),
            Algorithm::WarmUp(period) => self.rate.warm_up(period),
            Algorithm::Fixed => self.rate.fixed_window(),
            Algorithm::Calendar { offset } => self.rate.calendar_window_at(offset),
            Algorithm::Sliding => self.rate.sliding_window(),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub cost: u64,
    pub longest_wait: Duration,
}

#[derive(Clone, Copy, Debug)]
pub enum Event {
    Wait(Duration),
    Reserve(Request),
    /// Cancels the booking that is this far from the latest: a refund, if its turn has come.
    GiveBack(usize),
    ChargeMore(u64),
    SetQuota(Plan),
}

/// What happens in a history. Each has all that those before it have.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Mix {
    Requests,
    Settlements,
    QuotaChanges,
}

#[derive(Clone)]
pub struct History {
    pub plan: Plan,
    pub events: Vec<Event>,
    /// For a property to use once the events are over.
    pub last_request: Request,
    /// Has the algorithm, period and offset of `plan`.
    pub last_plan: Plan,
}

const ALGORITHMS: usize = 7;

/// Checks `property` on histories of every algorithm. It panics with the shortest failure it finds.
pub fn check(mix: Mix, property: impl Fn(&History) -> Result<(), String>) {
    for (seed, algorithm) in crate::seeds().flat_map(|seed| (0..ALGORITHMS).map(move |a| (seed, a)))
    {
        let mut history = Dice::new(seed, algorithm).history(mix);
        let Err(mut failure) = property(&history) else { continue };
        while let Some(shorter) = (0..history.events.len()).find_map(|index| {
            let mut shorter = history.clone();
            shorter.events.remove(index);
            property(&shorter).err().map(|failure| (shorter, failure))
        }) {
            (history, failure) = shorter;
        }
        let History { plan, events, last_request, last_plan } = history;
        let events: Vec<_> = events.iter().map(|event| format!("  {event:?}")).collect();
        panic!(
            "seed {seed}: {failure}\nunder {}:\n{}\nthen {last_request:?} or {}",
            plan.quota(),
            events.join("\n"),
            last_plan.quota()
        );
    }
}

/// Draws small multiples, so that events often land exactly on an edge.
struct Dice {
    rng: Rng,
    algorithm: usize,
    /// What counts and costs are multiples of. A large one takes the arithmetic past 64 bits.
    unit: u64,
    period: Duration,
    /// Of the latest plan. The next often keeps it, and changes only the burst or the algorithm.
    count: u64,
}

impl Dice {
    fn new(seed: u64, algorithm: usize) -> Self {
        let mut rng = Rng::with_seed(seed * ALGORITHMS as u64 + algorithm as u64);
        let unit = [1, 1, 1, 1, 1_000_003, 999_999_999_989][rng.usize(..6)];
        let period = Duration::from_millis([250, 1_000, 1_000, 3_300, 60_000][rng.usize(..5)]);
        Self { rng, algorithm, unit, period, count: 0 }
    }

    fn history(mut self, mix: Mix) -> History {
        let plan = self.plan(self.algorithm, self.period);
        let events = (0..self.rng.usize(1..60)).map(|_| self.event(mix)).collect();
        let mut last_plan = self.plan(self.algorithm, self.period);
        if matches!(plan.algorithm, Algorithm::Calendar { .. }) {
            last_plan.algorithm = plan.algorithm;
        }
        History { plan, events, last_request: self.request(), last_plan }
    }

    fn plan(&mut self, algorithm: usize, period: Duration) -> Plan {
        let algorithm = match algorithm {
            0 => Algorithm::Bucket { burst: self.amount(8), queue: None },
            1 => Algorithm::Bucket { burst: self.amount(4), queue: Some(self.amount(8) - 1) },
            2 => Algorithm::PayLater,
            3 => Algorithm::WarmUp(period * self.rng.u32(1..5)),
            4 => Algorithm::Fixed,
            5 => Algorithm::Calendar { offset: period / 4 * self.rng.u32(..2) },
            _ => Algorithm::Sliding,
        };
        if self.count == 0 || self.rng.bool() {
            self.count = self.amount(8);
        }
        Plan { rate: Rate::new(self.count, period), algorithm }
    }

    fn event(&mut self, mix: Mix) -> Event {
        match self.rng.u8(..20) {
            0..5 => Event::Wait(self.time()),
            5..9 if mix >= Mix::Settlements => {
                Event::GiveBack(if self.rng.bool() { 0 } else { self.rng.usize(..5) })
            }
            9 if mix >= Mix::Settlements => Event::ChargeMore(self.amount(6)),
            10..12 if mix >= Mix::QuotaChanges => {
                let keeps_algorithm = self.rng.u8(..4) > 0;
                let algorithm =
                    if keeps_algorithm { self.algorithm } else { self.rng.usize(..ALGORITHMS) };
                let period = self.period * [2, 2, 2, 1, 6][self.rng.usize(..5)] / 2;
                Event::SetQuota(self.plan(algorithm, period))
            }
            _ => Event::Reserve(self.request()),
        }
    }

    fn request(&mut self) -> Request {
        let cost = if self.rng.bool() { self.unit } else { self.amount(6) };
        let longest_wait = [Duration::ZERO, self.time(), Duration::MAX][self.rng.usize(..3)];
        Request { cost, longest_wait }
    }

    fn amount(&mut self, most: u64) -> u64 {
        self.rng.u64(1..=most) * self.unit
    }

    fn time(&mut self) -> Duration {
        let share = self.period * self.rng.u32(1..4) / self.rng.u32(1..9);
        [share, share, share - NANOSECOND, share + NANOSECOND, share.mul_f64(self.rng.f64())]
            [self.rng.usize(..5)]
    }
}
