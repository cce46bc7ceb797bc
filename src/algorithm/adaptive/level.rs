//! Which requests are measured, and when the law is asked.

use std::ops::RangeInclusive;

use super::{
    law::{Law, Phase, Why},
    load::Load,
    pulse::{FEWEST_LOSSES, Pulse},
    round::{Ending, Outcome, Reading, Round},
};

/// What an answer is taken to need, until there has been one.
const FIRST_GUESS: f64 = 1e8;

/// An answer within this time is no poll or upload, however much quicker the others are.
const BRIEF: f64 = 5e8;

/// While nothing is answered the limit doubles only up to here, so a service that hangs is bounded.
const MOST_IN_SILENCE: f64 = 4_096.0;

/// The limit of one key, and what it has learned.
pub(crate) struct Level {
    law: Law,
    load: Load,
    pulse: Pulse,
    round: Round,
    last: Option<Reading>,
    /// The operator's limit, under which nothing is learned but the latency.
    pub(crate) pinned: Option<usize>,
    pub(crate) now: u64,
    lowered_at: u64,
    /// In an overload: how many requests end in a nanosecond, and how many more have come of late.
    pace: f64,
    surplus: f64,
}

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
        let (law, pulse) = (Law::new(bounds), Pulse::new(now));
        let (load, round, last, pinned, lowered_at, pace, surplus) = Default::default();
        Self { law, load, pulse, round, last, pinned, now, lowered_at, pace, surplus }
    }

    /// The one that it has found, whether or not another is pinned.
    pub(crate) fn limit(&self) -> usize {
        (self.law.limit + 0.5) as usize
    }

    /// With those of the holders that linger.
    pub(crate) fn slots(&self) -> usize {
        (self.limit() + self.load.lingering).min(*self.law.bounds.end() as usize)
    }

    /// Holders that came before this time linger.
    pub(crate) fn counts_from(&self) -> u64 {
        self.load.cutoff
    }

    pub(crate) fn is_overloaded(&self) -> bool {
        !matches!(self.law.phase, Phase::Open(_))
    }

    pub(crate) fn latency(&self) -> Option<f64> {
        let so_far = || (self.round.answers.count > 0.0).then(|| self.round.reading());
        self.last.or_else(so_far).map(|reading| reading.latency)
    }

    /// About how long it takes for the slots to change hands.
    pub(crate) fn turn(&self) -> f64 {
        let turn = self.last.map_or(0.0, |last| last.span).max(self.load.slowest / 3.0);
        if turn > 0.0 { turn } else { FIRST_GUESS }
    }

    /// How long it takes to see that there is room. Beside slow requests, quick ones show it sooner.
    pub(crate) fn glance(&self) -> f64 {
        self.turn().min(FIRST_GUESS.max(2.0 * self.pulse.quick))
    }

    pub(crate) fn pin(&mut self, limit: Option<usize>) {
        if self.pinned != limit {
            self.pinned = limit;
            self.reopen();
        }
    }

    fn reopen(&mut self) {
        (self.law.phase, self.round) = (Phase::Open(None), Round::new(self.now, false));
    }

    /// So many slots have been `held` since the last call.
    pub(crate) fn pass(&mut self, held: usize, waiters: usize, now: u64) {
        // A busy runtime is slow to poll the waiters that were woken, but the slots are theirs.
        let load = held.max(self.slots().min(held + waiters)) - self.load.lingering;
        let nanos = now.saturating_sub(self.now) as f64;
        self.now = self.now.max(now);
        self.round.area += load as f64 * nanos;
        self.round.age += nanos;
        self.round.peak = self.round.peak.max(load);
        // An overload is over once fewer come than were being served, by more than chance.
        let most = 40.0 + self.law.limit + waiters as f64;
        self.surplus = self.surplus.min(most) - 0.9 * self.pace * nanos;
        if self.surplus < 0.0 && self.is_overloaded() {
            self.reopen();
        }
    }

    pub(crate) fn arrive(&mut self) {
        self.surplus += 1.0;
    }

    pub(crate) fn enter(&mut self) {
        self.load.enter(self.now);
    }

    pub(crate) fn leave(&mut self, came: u64) {
        self.load.leave(came);
    }

    /// A request has found no free slot. The limit doubles if for a glance the answers have been as
    /// usual, or there have been none: then polls may have all the slots.
    pub(crate) fn want_room(&mut self) -> Option<Move> {
        let is_open = !self.is_overloaded();
        if is_open && !self.round.is_pressed {
            self.round = Round::new(self.now, true);
        }
        let wait = self.glance() * if is_open { 1.0 } else { 8.0 };
        let is_silent =
            (self.now - self.pulse.silent_since) as f64 >= wait.max(self.pulse.patience);
        let has_room = (is_open && self.round.is_as_usual())
            || (is_silent && self.law.limit < MOST_IN_SILENCE);
        let is_due = !is_open || self.round.age >= wait;
        (has_room && is_due && (self.slots() as f64) < *self.law.bounds.end())
            .then(|| self.change(0, Law::make_room))
    }

    /// It `is_behind` if requests have lately been turned away.
    pub(crate) fn end(
        &mut self,
        came: u64,
        outcome: Outcome,
        held: usize,
        is_behind: bool,
    ) -> Option<Move> {
        let (nanos, load) = ((self.now - came).max(1) as f64, held - self.load.lingering);
        let (baseline, lingers) = (self.law.baseline, came < self.load.cutoff);
        // Where nine in ten linger, they are the service, and the others its health checks.
        let others = baseline.map_or(0.0, |it| it.throughput * nanos);
        let is_poll = lingers && nanos > BRIEF && (self.load.lingering as f64) < 10.0 * others;
        match outcome {
            Outcome::Known(Ending::Success) if !is_poll => {
                let kind = baseline.map(|it| it.kind_of(nanos));
                self.pulse.note_answer(nanos, kind, is_behind, self.now);
                self.load.note_answer(came, nanos);
                self.round.note_answer(came, nanos, kind.unwrap_or_default());
            }
            // Unless it is from before the limit was lowered, which has dealt with it.
            Outcome::Known(Ending::Overload) => {
                self.round.overloads += f64::from(came >= self.lowered_at)
            }
            _ if lingers => return None,
            Outcome::Known(_) => {}
            _ if came < self.lowered_at => {}
            Outcome::HungUp
                if nanos <= baseline.map_or(FIRST_GUESS, |it| it.latency.min(FIRST_GUESS)) => {}
            Outcome::HungUp | Outcome::Unavailable => self.round.failures.note(nanos),
        }
        if outcome != Outcome::Known(Ending::Success) {
            let is_overload = outcome == Outcome::Known(Ending::Overload);
            self.pulse.note_failure(nanos, is_overload, &self.law, self.now);
        }
        self.round.endings += 1;
        let left = held - self.load.lingering;
        if self.pinned.is_some() {
            self.end_round(load)
        } else if load > 2 * left && !self.is_overloaded() && self.law.fit(left) < self.law.limit {
            // The room was for those that now linger.
            Some(self.change(0, |law, _| law.open_at(law.fit(left), Why::Room)))
        } else {
            self.cut_losses(load, is_behind).or_else(|| self.end_round(load))
        }
    }

    fn cut_losses(&mut self, load: usize, is_behind: bool) -> Option<Move> {
        let (round, has_served) = (&self.round, self.load.slowest > 0.0);
        let has_stalled = self.pulse.has_stalled(&self.law, round, is_behind, self.now);
        if !has_stalled && (round.overloads < FEWEST_LOSSES || !round.is_losing()) {
            return None;
        }
        let (used, patience) = (self.law.limit.min(round.peak as f64), round.failures.longest);
        let limit = match &mut self.law.baseline {
            // At half of what it is known to manage, it can work off what its clients have left behind.
            Some(baseline) if has_stalled => {
                baseline.throughput /= 2.0;
                used.min(baseline.throughput * patience)
            }
            None if has_stalled && !has_served => self.law.limit.min(2.0 * used),
            _ => used / 2.0,
        };
        if has_stalled {
            self.pulse.note_stall(if has_served { patience } else { 0.0 }, &self.law, self.now);
        }
        Some(self.change(load, |law, _| law.open_at(limit, Why::Losses)))
    }

    fn end_round(&mut self, load: usize) -> Option<Move> {
        let (round, experiment) = (&self.round, self.law.experiment());
        if round.skips > 0 {
            if round.endings >= round.skips && self.last.is_none_or(|last| round.age >= last.span) {
                self.round = Round::new(round.began, round.is_pressed);
            }
            return None;
        }
        let (is_overloaded, is_pinned) = (self.is_overloaded(), self.pinned.is_some());
        let now = round.result(experiment, is_overloaded)?;
        self.last = Some(now);
        self.load.slowest = round.answers.longest.max(0.8 * self.load.slowest);
        let pace = round.endings as f64 / round.age;
        match self.law.phase {
            Phase::Open(_) => (self.pace, self.surplus) = (pace, f64::MAX),
            Phase::Holding { .. } => self.pace += (pace - self.pace) / 8.0,
            Phase::Dipping(_) => {}
        }
        Some(self.change(load, |law, round| if is_pinned { Why::Pinned } else { law.after(round) }))
    }

    /// After a large change, the next round leaves out the `load` from before.
    fn change(&mut self, load: usize, change: impl FnOnce(&mut Law, &Round) -> Why) -> Move {
        let (from, why) = (self.limit(), change(&mut self.law, &self.round));
        let to = self.limit();
        let is_small = matches!(why, Why::Room) || (0.85..1.2).contains(&(to as f64 / from as f64));
        self.round = Round::new(self.now, matches!(why, Why::Growth | Why::Room) && to > from);
        self.round.skips = if is_small { 0 } else { load };
        self.pulse.silent_since = self.now;
        if matches!(why, Why::Dip | Why::Losses) {
            self.lowered_at = self.now;
        }
        let [from, to] = [from, to].map(|found| self.pinned.unwrap_or(found));
        let baseline_nanos = self.law.baseline.map(|it| it.latency);
        Move { from, to, why, baseline_nanos, latency_nanos: self.latency() }
    }
}
