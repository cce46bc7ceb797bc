//! What became of the requests that ended since the limit last moved.

/// How a request ended, as far as that tells an adaptive limit about load.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Ending {
    /// It was served, and its latency counts.
    Success,
    /// It failed because something had too much to do.
    Overload,
    /// It says nothing about load. Most errors are such, since failing is often fast.
    Ignored,
}

/// Where requests can wait, the limit binds if more than this share end with every slot taken. An
/// overload keeps the slots full, so a smaller share is only a passing queue.
const BINDING_SHARE: f64 = 0.5;

/// Where they cannot, it binds if more than so many are turned away for each that ends.
const BINDING_REFUSALS: f64 = 0.15;

/// Fewer losses than this are taken for chance.
const FEWEST_LOSSES: f64 = 20.0;

#[derive(Default)]
pub(super) struct Window {
    pub(super) opens: u64,
    pub(super) successes: f64,
    nanos: f64,
    squares: f64,
    pub(super) overloads: f64,
    pub(super) hang_ups: f64,
    endings: f64,
    /// Those that ended while every slot was taken.
    at_the_limit: f64,
    /// Summed over the endings.
    held: f64,
    pub(super) most_held: usize,
    has_queue: bool,
    pub(super) turned_away: f64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Losses {
    Few,
    /// A third, but of so few requests that the window has to go on.
    Unclear,
    Many,
}

/// What a window has measured.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    /// The mean, in nanoseconds.
    pub(super) latency: f64,
    /// How many were in flight.
    pub(super) load: f64,
    pub(super) most_load: f64,
    pub(super) binds: bool,
    /// Successes in a nanosecond, by Little's law. To count them would go wrong where they come in
    /// waves, or with pauses.
    pub(super) throughput: f64,
    /// The count, which is right while latency is still rising, or if requests run in batches.
    pub(super) counted: f64,
}

impl Reading {
    pub(super) fn mixed_with(self, other: Self) -> Self {
        Self {
            latency: self.latency.midpoint(other.latency),
            load: self.load.midpoint(other.load),
            throughput: self.throughput.midpoint(other.throughput),
            counted: self.counted.midpoint(other.counted),
            ..self
        }
    }

    /// Whether it has this `share` of the `other`'s throughput, by either measure.
    pub(super) fn keeps(self, share: f64, other: Self) -> bool {
        self.throughput >= share * other.throughput || self.counted >= share * other.counted
    }

    pub(super) fn or_busier(self, other: Self) -> Self {
        if other.throughput > self.throughput { other } else { self }
    }
}

impl Window {
    pub(super) fn opening(opens: u64) -> Self {
        Self { opens, ..Self::default() }
    }

    pub(super) fn note_load(&mut self, held: usize, waiters: usize, limit: usize) {
        // Where several end at once, the waiters that they woke have not entered yet.
        let held = held.max(limit.min(held + waiters));
        self.has_queue |= waiters > 0;
        self.endings += 1.0;
        self.at_the_limit += f64::from(held >= limit);
        self.held += held as f64;
        self.most_held = self.most_held.max(held);
    }

    pub(super) fn note_success(&mut self, nanos: f64) {
        self.successes += 1.0;
        self.nanos += nanos;
        self.squares += nanos * nanos;
    }

    pub(super) fn latency(&self) -> Option<f64> {
        (self.successes > 0.0).then(|| self.nanos / self.successes)
    }

    /// The variance of the latencies, over the square of their mean.
    pub(super) fn spread(&self) -> f64 {
        (self.squares * self.successes / (self.nanos * self.nanos) - 1.0).max(0.0)
    }

    /// Whether as many have ended as were in flight.
    pub(super) fn has_turned_over(&self) -> bool {
        self.endings >= self.most_held as f64
    }

    /// The first to end are the quick ones. This waits for the others, unless they seem never to end.
    pub(super) fn has_seen_the_slow(&self, age: f64) -> bool {
        let latency_of_all = self.held / self.endings * age / self.successes;
        self.latency().is_some_and(|latency| latency_of_all < 1.3 * latency)
            || age > 20.0 * latency_of_all
    }

    /// Anybody can hang up, so that counts only while the others are served badly.
    pub(super) fn losses(&self, baseline: Option<f64>) -> Losses {
        let is_slow = |(latency, baseline)| latency > 1.5 * baseline;
        let is_served_badly = self.successes < (self.overloads + self.hang_ups) / 10.0
            || self.latency().zip(baseline).is_some_and(is_slow);
        let lost = self.overloads + if is_served_badly { self.hang_ups } else { 0.0 };
        match lost {
            _ if lost < self.endings / 3.0 => Losses::Few,
            ..FEWEST_LOSSES => Losses::Unclear,
            _ => Losses::Many,
        }
    }

    pub(super) fn reading(&self, limit: usize, age: f64) -> Option<Reading> {
        let binds = match self.has_queue {
            true => self.at_the_limit > BINDING_SHARE * self.endings,
            false => self.turned_away > BINDING_REFUSALS * self.endings,
        };
        let latency = self.latency()?;
        let load = (self.held / self.endings).min(limit as f64);
        let served = self.successes / (self.successes + self.overloads + self.hang_ups);
        let (most_load, throughput) = (self.most_held as f64, served * load / latency);
        Some(Reading { latency, load, most_load, binds, throughput, counted: self.successes / age })
    }
}
