//! The system's clocks, at the price of reading the processor's counter.
//!
//! Asking the system takes about as long as the rest of a decision. The counter is quicker, but
//! cannot be believed for long: it may restart after a suspend, differ between cores, or run fast.
//! So each thread asks the system, and counts on from that answer for a tenth of a millisecond.
//! A count outside that span, earlier or later, makes it ask again, so no error adds up.

use std::{
    cell::Cell,
    sync::LazyLock,
    time::{Instant, SystemTime},
};

use super::now::{Now, nanos};

const TRUSTED_NANOS: u64 = 100_000;

/// Lengths of a tick are in nanoseconds, shifted up by this many bits.
const FRACTION_BITS: u32 = 32;

#[derive(Debug)]
pub(super) struct System {
    counter: quanta::Clock,
    started: Instant,
    started_at: u64,
}

/// An answer of the system's, and what the counter showed just after it.
#[derive(Clone, Copy)]
struct Anchor {
    count: u64,
    now: Now,
    tick: u64,
    trusted_ticks: u64,
}

thread_local! {
    static ANCHOR: Cell<Anchor> = const { Cell::new(Anchor::NONE) };
}

impl System {
    pub(super) fn get() -> &'static Self {
        static SYSTEM: LazyLock<System> = LazyLock::new(|| System {
            counter: quanta::Clock::new(),
            started: Instant::now(),
            started_at: wall_nanos(),
        });
        &SYSTEM
    }

    #[inline]
    pub(super) fn now(&self) -> Now {
        let count = self.counter.raw();
        ANCHOR.get().extend_to(count).unwrap_or_else(|| self.ask(count))
    }

    #[cold]
    fn ask(&self, count_before: u64) -> Now {
        let steady = self.started_at.saturating_add(nanos(self.started.elapsed()));
        let now = Now { steady, wall: wall_nanos() };
        let tick = self.counter.delta_as_nanos(0, 1 << FRACTION_BITS);
        ANCHOR.set(Anchor::new(count_before, now, self.counter.raw(), tick));
        now
    }
}

impl Anchor {
    const NONE: Self = Self { count: 0, now: Now::at(0), tick: 0, trusted_ticks: 0 };

    /// It counts from the later count, so that the time does not run ahead and then step back. If
    /// the thread was held up between the two, there is no telling when the answer was given.
    fn new(count_before: u64, now: Now, count: u64, tick: u64) -> Self {
        let trusted_ticks = (TRUSTED_NANOS << FRACTION_BITS).checked_div(tick).unwrap_or(0);
        let was_prompt = count.wrapping_sub(count_before) < trusted_ticks / 10;
        if was_prompt { Self { count, now, tick, trusted_ticks } } else { Self::NONE }
    }

    #[inline]
    fn extend_to(self, count: u64) -> Option<Now> {
        // A count that went back wraps round to one that is far ahead.
        let ticks = count.wrapping_sub(self.count);
        (ticks < self.trusted_ticks).then(|| {
            let later = (ticks * self.tick) >> FRACTION_BITS;
            Now { steady: self.now.steady + later, wall: self.now.wall + later }
        })
    }
}

pub(super) fn wall_nanos() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, nanos)
}

/// The public API cannot make the processor's counter misbehave.
#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000_000;
    const TICKS_A_NANOSECOND: u64 = 3;

    /// Reads a faulty `counter` of the true time for two days, in bursts and after pauses.
    fn stays_within_a_millisecond(mut counter: impl FnMut(u64) -> u64) {
        let mut rng = fastrand::Rng::with_seed(0);
        let (mut anchor, mut time, mut counted_on) = (Anchor::NONE, 0, 0);
        while time < 2 * 86_400 * SECOND {
            let longest_gap = if rng.u8(..50) == 0 { 100 * SECOND } else { 20_000 };
            time += rng.u64(..longest_gap);
            let count = counter(time);
            if let Some(now) = anchor.extend_to(count) {
                assert!(now.steady.abs_diff(time) < 1_000_000, "{} at {time}", now.steady);
                counted_on += 1;
            } else {
                let tick = (1 << FRACTION_BITS) / TICKS_A_NANOSECOND;
                anchor = Anchor::new(count, Now::at(time), count, tick);
            }
        }
        assert!(counted_on > 50_000, "the counter was used only {counted_on} times");
    }

    #[test]
    fn a_counter_that_restarts_every_hour_does_not_move_the_time() {
        stays_within_a_millisecond(|time| time % (3_600 * SECOND) * TICKS_A_NANOSECOND);
    }

    #[test]
    fn cores_whose_counters_are_seconds_apart_do_not_move_the_time() {
        let (mut rng, mut core) = (fastrand::Rng::with_seed(1), 0);
        stays_within_a_millisecond(|time| {
            if rng.u8(..10) == 0 {
                core = rng.u64(..3);
            }
            (time + core * SECOND) * TICKS_A_NANOSECOND
        });
    }

    #[test]
    fn a_counter_that_is_200_ppm_off_does_not_move_the_time() {
        stays_within_a_millisecond(|time| (time + time / 5_000) * TICKS_A_NANOSECOND);
        stays_within_a_millisecond(|time| (time - time / 5_000) * TICKS_A_NANOSECOND);
    }

    #[test]
    fn an_answer_that_the_thread_was_held_up_over_is_not_counted_on_from() {
        let anchor = |count_after| Anchor::new(0, Now::at(0), count_after, 1 << FRACTION_BITS);
        assert_eq!(anchor(50).extend_to(60).map(|now| now.steady), Some(10));
        assert!(anchor(SECOND).extend_to(SECOND + 10).is_none());
    }

    #[test]
    fn the_real_counter_keeps_to_the_monotonic_clock() {
        let system = System::get();
        let monotonic = || system.started_at + nanos(system.started.elapsed());
        for _ in 0..200_000 {
            let (before, now, after) = (monotonic(), system.now().steady, monotonic());
            assert!((before - 1_000_000..after + 1_000_000).contains(&now));
        }
    }
}
