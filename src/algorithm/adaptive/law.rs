//! Where the limit goes after each window.
//!
//! A service has a *knee*: the most requests that it runs at once without queueing. Below it, latency
//! is at its *baseline*. Above it, latency grows in step with the load, so the knee is the load times
//! baseline over latency. The law holds the limit a little above that.
//!
//! Latency alone cannot tell a service that is full from one that has become slower. So a baseline is
//! *proven* only by an experiment: throughput rose with a doubling, or fell with a *dip*.

use std::ops::RangeInclusive;

use super::window::Reading;

const FIRST_LIMIT: f64 = 32.0;

/// How far above the knee the limit stays, so that an error in the baseline idles no worker.
const HEADROOM: f64 = 1.2;

/// While the limit does not bind, it stays this far above the most that were in flight.
const ROOM_FOR_BURSTS: f64 = 1.5;

/// A dip leaves this much of the limit, and shows queueing if that much of the throughput is left.
const DIP: f64 = 0.65;
const THROUGHPUT_HOLDS: f64 = 0.88;

/// Twice as many follow a dip that only confirms the baseline, and a third follow a doubling.
const WINDOWS_BETWEEN_DIPS: u32 = 15;

/// Between dips, a limit that sinks or climbs by this factor casts doubt on the baseline. Were the
/// service only slower, the limit would otherwise sink for ever.
const DOUBTFUL_DRIFT: f64 = 1.25;

/// Two readings differ if one is more than this many times the other.
const NOTICEABLE: f64 = 1.35;

/// After so many windows of calm, one that is slow and full is taken for a passing burst.
const CALM_WINDOWS: u32 = 8;

/// While the limit does not bind, the baseline is the mean of up to so many windows. So it follows a
/// service that has changed, but falls ever further behind a queue that is building up.
const BASELINE_MEMORY: f64 = 50.0;

pub(super) struct Law {
    bounds: RangeInclusive<f64>,
    limit: f64,
    baseline: Option<Baseline>,
    /// The latency of the last one that was proven.
    last_proven: Option<f64>,
    phase: Phase,
}

#[derive(Clone, Copy)]
struct Baseline {
    latency: f64,
    /// The last that went into it.
    reading: Reading,
    windows: f64,
    is_proven: bool,
}

#[derive(Clone, Copy)]
enum Phase {
    /// The limit does not bind. It counts the windows at the baseline.
    Calm(u32),
    /// The limit has been doubled.
    Growing,
    /// It has been halved, but the baseline is trusted.
    Recovering,
    Holding(Hold),
    /// With the reading from before.
    Dipping(Reading),
}

#[derive(Clone, Copy)]
struct Hold {
    /// The limit that it began with.
    first: f64,
    /// Smoothed.
    reading: Reading,
    until_dip: u32,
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

impl Baseline {
    fn of(reading: Reading, windows: f64) -> Self {
        Self { latency: reading.latency, reading, windows, is_proven: false }
    }
}

impl Law {
    pub(super) fn new(bounds: &RangeInclusive<usize>) -> Self {
        let bounds = *bounds.start() as f64..=*bounds.end() as f64;
        let limit = FIRST_LIMIT.clamp(*bounds.start(), *bounds.end());
        Self { bounds, limit, baseline: None, last_proven: None, phase: Phase::Calm(0) }
    }

    pub(super) fn limit(&self) -> usize {
        self.limit.round() as usize
    }

    pub(super) fn baseline(&self) -> Option<f64> {
        self.baseline.map(|baseline| baseline.latency)
    }

    /// If not, a short window with this `latency` will do.
    pub(super) fn needs_precision(&self, latency: f64) -> bool {
        let is_unclear =
            |baseline: f64| (NOTICEABLE..NOTICEABLE.powi(2)).contains(&(latency / baseline));
        match self.phase {
            Phase::Calm(_) => false,
            Phase::Growing | Phase::Recovering => self.baseline().is_some_and(is_unclear),
            Phase::Holding(_) | Phase::Dipping(_) => true,
        }
    }

    /// Forgets any experiment that is under way.
    pub(super) fn restart(&mut self) {
        self.phase = Phase::Calm(0);
    }

    pub(super) fn after_losses(&mut self, most_load: f64) -> Why {
        let is_own_doing = matches!(self.phase, Phase::Growing);
        let is_trusted = self.baseline.as_mut().is_some_and(|baseline| {
            baseline.is_proven &= !is_own_doing;
            baseline.is_proven
        });
        let nothing = Reading {
            latency: 1.0,
            load: 0.0,
            most_load,
            binds: true,
            throughput: 0.0,
            counted: 0.0,
        };
        let phase = if is_trusted { Phase::Recovering } else { Phase::Dipping(nothing) };
        self.go(phase, self.limit.min(most_load) / 2.0, Why::Losses)
    }

    pub(super) fn after(&mut self, reading: Reading) -> Why {
        let mut baseline = self.baseline.unwrap_or(Baseline::of(reading, 0.0));
        let why = match self.phase {
            _ if !reading.binds => self.leave_room(reading, &mut baseline),
            Phase::Dipping(before) => self.judge_dip(reading, &mut baseline, before),
            Phase::Holding(_) if NOTICEABLE * reading.latency < baseline.latency => {
                baseline = Baseline::of(reading, 1.0);
                self.grow()
            }
            Phase::Holding(hold) => self.follow(reading, &mut baseline, hold),
            _ => self.try_to_grow(reading, &mut baseline),
        };
        self.baseline = Some(Baseline { windows: baseline.windows.max(1.0), ..baseline });
        if baseline.is_proven {
            self.last_proven = Some(baseline.latency);
        }
        why
    }

    /// Nothing is overloaded, so the limit is never lowered.
    fn leave_room(&mut self, reading: Reading, baseline: &mut Baseline) -> Why {
        let windows = (baseline.windows + 1.0).min(BASELINE_MEMORY);
        let latency = baseline.latency + (reading.latency - baseline.latency) / windows;
        let is_calm = reading.latency <= HEADROOM * latency;
        let is_proven = baseline.is_proven || (is_calm && windows == BASELINE_MEMORY);
        *baseline = Baseline { latency, is_proven, ..Baseline::of(reading, windows) };
        let calm = if let Phase::Calm(windows) = self.phase { windows } else { 0 };
        let needed = reading.most_load * (latency / reading.latency).min(1.0);
        let limit = self.limit.max(ROOM_FOR_BURSTS * needed + 2.0);
        self.go(Phase::Calm(calm.saturating_add(is_calm.into())), limit, Why::Room)
    }

    fn try_to_grow(&mut self, reading: Reading, baseline: &mut Baseline) -> Why {
        let was_doubled = matches!(self.phase, Phase::Growing);
        let has_risen = was_doubled && !baseline.reading.keeps(NOTICEABLE.recip(), reading);
        baseline.is_proven |= has_risen;
        if NOTICEABLE.powi(2) * reading.latency < baseline.latency {
            *baseline = Baseline::of(reading, 1.0);
        }
        let is_quick = reading.latency <= NOTICEABLE * baseline.latency;
        let is_at_most = self.limit >= *self.bounds.end();
        match self.phase {
            _ if is_quick && is_at_most => self.hold(reading, baseline, WINDOWS_BETWEEN_DIPS),
            _ if is_quick && (baseline.is_proven || !was_doubled) => self.grow(),
            Phase::Calm(CALM_WINDOWS..) if !is_at_most => {
                self.go(Phase::Calm(0), ROOM_FOR_BURSTS * self.limit, Why::Room)
            }
            Phase::Growing if baseline.is_proven => {
                self.hold(reading, baseline, WINDOWS_BETWEEN_DIPS / 3)
            }
            // The doubling gained nothing, so the knee is no higher than where it began.
            Phase::Growing => {
                self.limit = self.limit.min(baseline.reading.load).max(*self.bounds.start());
                self.dip(reading, baseline)
            }
            _ => self.dip(reading, baseline),
        }
    }

    fn follow(&mut self, reading: Reading, baseline: &mut Baseline, hold: Hold) -> Why {
        if reading.throughput < hold.reading.throughput / 2.0 {
            return self.dip(reading, baseline);
        }
        let reading = reading.mixed_with(hold.reading);
        let aim = self.aim(reading, baseline);
        if aim > DOUBTFUL_DRIFT * hold.first {
            self.grow()
        } else if aim < hold.first / DOUBTFUL_DRIFT || hold.until_dip == 0 {
            self.dip(reading, baseline)
        } else {
            self.go(
                Phase::Holding(Hold { reading, until_dip: hold.until_dip - 1, ..hold }),
                aim,
                Why::Latency,
            )
        }
    }

    fn judge_dip(&mut self, reading: Reading, baseline: &mut Baseline, before: Reading) -> Why {
        let known = *baseline;
        let is_confirmed =
            known.is_proven && (0.88..1.15).contains(&(reading.latency / known.latency));
        *baseline = Baseline::of(reading, BASELINE_MEMORY);
        if is_confirmed {
            (baseline.latency, baseline.is_proven) =
                (known.latency.midpoint(reading.latency), true);
            self.hold(before.or_busier(reading), baseline, 2 * WINDOWS_BETWEEN_DIPS)
        } else if reading.keeps(THROUGHPUT_HOLDS, before) {
            // Requests do queue, so it may as well go most of the way to where they did not.
            let near_the_knee = |proven: f64| 2.0 * reading.load * proven / reading.latency + 2.0;
            let lower = self.last_proven.map_or(DIP * self.limit, near_the_knee);
            self.limit = self.limit.min(lower.max(self.limit / 3.0).max(self.bounds.start() + 1.0));
            self.dip(reading, baseline)
        } else if reading.latency > NOTICEABLE * known.latency {
            // It has become slower and may have room for many more, or it changed during the dip.
            self.grow()
        } else {
            baseline.is_proven = true;
            self.hold(before.or_busier(reading), baseline, WINDOWS_BETWEEN_DIPS)
        }
    }

    fn grow(&mut self) -> Why {
        self.go(Phase::Growing, 2.0 * self.limit, Why::Growth)
    }

    fn hold(&mut self, reading: Reading, baseline: &Baseline, until_dip: u32) -> Why {
        let first = self.aim(reading, baseline);
        self.go(Phase::Holding(Hold { first, reading, until_dip }), first, Why::Latency)
    }

    fn dip(&mut self, reading: Reading, baseline: &mut Baseline) -> Why {
        if self.limit.round() > *self.bounds.start() {
            return self.go(Phase::Dipping(reading), DIP * self.limit.round(), Why::Dip);
        }
        // It can go no lower, so this is the least latency that there is.
        let latency = reading.latency * (self.limit / reading.load).min(1.0);
        *baseline = Baseline { latency, is_proven: true, ..Baseline::of(reading, BASELINE_MEMORY) };
        self.hold(reading, baseline, WINDOWS_BETWEEN_DIPS)
    }

    fn aim(&self, reading: Reading, baseline: &Baseline) -> f64 {
        let knee = reading.load * baseline.latency / reading.latency;
        self.bounded(HEADROOM * knee + 0.7)
    }

    fn go(&mut self, phase: Phase, limit: f64, why: Why) -> Why {
        (self.phase, self.limit) = (phase, self.bounded(limit));
        why
    }

    fn bounded(&self, limit: f64) -> f64 {
        // Unlike `clamp`, this leaves no NaN.
        limit.max(*self.bounds.start()).min(*self.bounds.end())
    }
}
