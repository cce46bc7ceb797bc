//! The adaptive limit of one key, as a pure step: requests end, windows of them are measured, and
//! the law moves the limit.

mod law;
mod window;

use std::ops::RangeInclusive;

use self::{
    law::Law,
    window::{Losses, Window},
};
pub(crate) use law::Why;
pub use window::Ending;

/// A request counts as this many latencies at most, so that a long poll is not the whole mean.
const LONGEST_SAMPLE: f64 = 20.0;

/// With nothing served yet, a hang-up counts after this many nanoseconds.
const FIRST_BASELINE: f64 = 1e8;

/// The limit of one key, and what it has learned. Times are in nanoseconds.
pub(crate) struct Level {
    law: Law,
    /// The operator's limit, under which nothing is learned but the latency.
    pinned: Option<usize>,
    latency: Option<f64>,
    /// [`Window::spread`], smoothed.
    spread: f64,
    window: Window,
    lowered_at: u64,
}

/// A request that has ended.
pub(crate) struct Sample {
    pub(crate) started: u64,
    /// `None` if it was dropped unanswered.
    pub(crate) ending: Option<Ending>,
    /// The slots that were held, its own included.
    pub(crate) held: usize,
    pub(crate) waiters: usize,
}

/// What a window has led to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Move {
    pub(crate) from: usize,
    pub(crate) to: usize,
    pub(crate) why: Why,
    pub(crate) baseline_nanos: Option<f64>,
    pub(crate) latency_nanos: Option<f64>,
}

impl Level {
    pub(crate) fn new(bounds: &RangeInclusive<usize>, now: u64) -> Self {
        let (law, window) = (Law::new(bounds), Window::opening(now));
        Self { law, pinned: None, latency: None, spread: 0.0, window, lowered_at: now }
    }

    /// The one that it has found, whether or not another is pinned.
    pub(crate) fn limit(&self) -> usize {
        self.law.limit()
    }

    pub(crate) fn latency_nanos(&self) -> Option<f64> {
        self.latency.or(self.window.latency())
    }

    pub(crate) fn pin(&mut self, limit: Option<usize>, now: u64) {
        if self.pinned != limit {
            (self.pinned, self.window) = (limit, Window::opening(now));
            self.law.restart();
        }
    }

    /// A request has found no free slot.
    pub(crate) fn note_full(&mut self, now: u64) {
        self.window.turned_away += f64::from(now >= self.window.opens);
    }

    /// Takes `sample` in, and acts if that ends a window.
    pub(crate) fn step(&mut self, sample: Sample, now: u64) -> Option<Move> {
        let age = now.checked_sub(self.window.opens)? as f64;
        self.note(sample, now);
        let losses = self.pinned.map_or(self.window.losses(self.law.baseline()), |_| Losses::Few);
        let is_losing = losses == Losses::Many;
        if losses == Losses::Unclear || !self.is_window_over(age, is_losing) {
            return None;
        }
        let (from, latency_nanos) = (self.limit(), self.window.latency());
        let why = match self.window.reading(from, age).filter(|_| !is_losing) {
            Some(reading) => {
                let spread = self.window.spread();
                self.spread = self.latency.map_or(spread, |_| (3.0 * self.spread + spread) / 4.0);
                self.latency = Some(reading.latency);
                if self.pinned.is_some() { Why::Pinned } else { self.law.after(reading) }
            }
            None => self.law.after_losses(self.window.most_held as f64),
        };
        self.open_window(self.limit() as f64 / from as f64, now);
        let [from, to] = [from, self.limit()].map(|found| self.pinned.unwrap_or(found));
        Some(Move { from, to, why, baseline_nanos: self.law.baseline(), latency_nanos })
    }

    fn note(&mut self, Sample { started, ending, held, waiters }: Sample, now: u64) {
        let nanos = now.saturating_sub(started).max(1) as f64;
        let baseline = self.law.baseline().or(self.window.latency()).unwrap_or(FIRST_BASELINE);
        self.window.note_load(held, waiters, self.limit());
        match ending {
            Some(Ending::Success) => {
                let longest = self.latency.map_or(nanos, |latency| latency * LONGEST_SAMPLE);
                self.window.note_success(nanos.min(longest));
            }
            // The limit that let it in has been dealt with.
            _ if started < self.lowered_at => {}
            Some(Ending::Overload) => self.window.overloads += 1.0,
            None if nanos > baseline => self.window.hang_ups += 1.0,
            _ => {}
        }
    }

    /// The mean latency is then good to about 5%, or to 12% where a short window will do.
    fn is_window_over(&self, age: f64, is_losing: bool) -> bool {
        let (window, spread) = (&self.window, self.spread.max(self.window.spread()));
        let latency = window.latency().or(self.latency).unwrap_or(0.0);
        let (latencies, successes) = match self.latency {
            None => (3.0, (150.0 * spread).clamp(30.0, 500.0)),
            _ if self.law.needs_precision(latency) => (2.0, (400.0 * spread).clamp(100.0, 2_000.0)),
            _ => (1.0, (70.0 * spread).clamp(20.0, 500.0)),
        };
        let is_enough = window.successes >= successes
            && window.has_turned_over()
            && (self.latency.is_some() || window.has_seen_the_slow(age));
        (is_losing || is_enough) && age >= latencies * latency
    }

    /// After a large `change`, it waits until the requests from before have ended.
    fn open_window(&mut self, change: f64, now: u64) {
        let latencies = match change {
            ..0.85 => {
                self.lowered_at = now;
                1.5
            }
            1.2.. => 1.0,
            _ => 0.0,
        };
        let pause = latencies * self.latency.unwrap_or(0.0);
        self.window = Window::opening(now.saturating_add(pause as u64));
    }
}
