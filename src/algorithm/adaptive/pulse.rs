//! Whether a service has stopped answering. Anybody can hang up, and a route can answer 503 for its
//! own reasons, so such failures count only once the usual answers have stopped too.

use super::{
    law::{Law, Phase},
    round::{Kind, Round},
};

/// Fewer losses than this are taken for chance.
pub(super) const FEWEST_LOSSES: f64 = 20.0;

/// A pause in the quick answers is a stall once it is so many times the longest of late.
const STALL: f64 = 4.0;

#[derive(Default)]
pub(super) struct Pulse {
    /// When the last quick answer was, and the last typical one.
    last_usual: [u64; 2],
    longest_pause: f64,
    /// Of the last answer that was more than a cache hit.
    last_latency: f64,
    /// There has been a stall in a known overload, and no such answer since.
    is_suspect: bool,
    /// The mean latency of the quick answers of late.
    pub(super) quick: f64,
    /// The last answer or move, and how long a silence after it shows nothing.
    pub(super) silent_since: u64,
    pub(super) patience: f64,
}

impl Pulse {
    pub(super) fn new(now: u64) -> Self {
        Self { last_usual: [now; 2], silent_since: now, ..Self::default() }
    }

    /// With no baseline to give it a `kind`, any answer is usual.
    pub(super) fn note_answer(
        &mut self,
        nanos: f64,
        kind: Option<Kind>,
        is_behind: bool,
        now: u64,
    ) {
        let Kind { is_quick, is_typical } =
            kind.unwrap_or(Kind { is_quick: true, is_typical: true });
        let explains =
            if is_typical && self.quick > 0.0 { nanos.min(2.0 * self.quick) } else { nanos };
        (self.silent_since, self.patience) = (now, 1.25 * explains);
        if is_quick {
            self.quick += (nanos - self.quick) / if self.quick > 0.0 { 16.0 } else { 1.0 };
        }
        if is_typical || !is_quick {
            (self.last_latency, self.is_suspect) = (nanos, false);
        }
        for (last, _) in self.last_usual.iter_mut().zip([is_quick, is_typical]).filter(|it| it.1) {
            let pause = if is_behind { 0.0 } else { (now - *last) as f64 };
            self.longest_pause = pause.max(self.longest_pause - pause / 128.0);
            *last = now;
        }
    }

    /// A silence is not that of polls if failures are quick, or follow slow answers.
    pub(super) fn note_failure(&mut self, nanos: f64, is_overload: bool, law: &Law, now: u64) {
        let is_quick = law.baseline.is_some_and(|baseline| nanos < baseline.latency);
        if is_overload || is_quick || law.experiment().is_some() || self.patience > slow(law) {
            (self.silent_since, self.patience) = (now, self.patience.max(1.5 * nanos));
        }
    }

    pub(super) fn note_stall(&mut self, patience: f64, law: &Law, now: u64) {
        self.patience = 1.5 * patience;
        self.is_suspect |= !matches!(law.phase, Phase::Open(None));
        if !self.is_suspect {
            // The good clients may only have become few, so the next cut needs a longer pause.
            self.longest_pause = (now - self.last_usual[0]) as f64;
        }
    }

    pub(super) fn has_stalled(&self, law: &Law, round: &Round, is_behind: bool, now: u64) -> bool {
        let Round { failures, answers, .. } = round;
        if failures.count < FEWEST_LOSSES || failures.sum < answers.sum {
            return false;
        }
        let [quick, typical] = self.last_usual.map(|last| (now - last) as f64);
        let was_slow = self.last_latency > slow(law).max(failures.longest / 2.0);
        let is_likely = was_slow || self.is_suspect || !matches!(law.phase, Phase::Open(None));
        // Where overload is likely anyway, there is no need to wait for long.
        if is_likely && is_behind && law.binds(round.reading().load) {
            return quick.max(typical) > failures.longest;
        }
        let has_history = self.last_latency > 0.0 || self.is_suspect;
        quick > STALL * if has_history { self.longest_pause } else { failures.longest }
    }
}

fn slow(law: &Law) -> f64 {
    law.baseline.map_or(0.0, |baseline| 2.0 * baseline.span)
}
