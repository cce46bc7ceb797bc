//! The moves of an adaptive limit for direct callers, over a service with no chance in it. `tests/overload` has noisy ones.

use std::{collections::VecDeque, iter, mem, time::Duration};

use futures_util::FutureExt;
use tower_weir::{
    ConcurrencyLimiter, ConcurrencyLimiterBuilder, Ending, Key, LocalBackend, ManualClock, Permit,
};

use crate::support::{at_once, ms};

const FLOOD: usize = usize::MAX;

/// Requests end evenly spaced, in the order that they came. Beyond `workers`, they queue inside it.
struct Service {
    limiter: ConcurrencyLimiter,
    clock: ManualClock,
    /// Each with the time at which it came.
    running: VecDeque<(Permit, Duration)>,
    now: Duration,
    workers: usize,
    latency: Duration,
    callers: usize,
}

impl Service {
    fn new(workers: usize, callers: usize) -> Self {
        Self::behind(ConcurrencyLimiter::adaptive("shield"), workers, callers)
    }

    fn behind(builder: ConcurrencyLimiterBuilder, workers: usize, callers: usize) -> Self {
        let clock = ManualClock::new();
        let limiter = builder.backend(LocalBackend::builder().clock(clock.clone()).build()).build();
        Self {
            limiter,
            clock,
            running: VecDeque::new(),
            now: Duration::ZERO,
            workers,
            latency: ms(100),
            callers,
        }
    }

    fn limit(&self) -> usize {
        at_once(self.limiter.limit()).unwrap()
    }

    fn end_one(&mut self, ending: Ending) {
        while self.running.len() < self.callers
            && let Ok(permit) = at_once(self.limiter.try_acquire(Key::SHARED))
        {
            self.running.push_back((permit, self.now));
        }
        let (mut permit, came) = self.running.pop_front().unwrap();
        let ends = (came + self.latency).max(self.now + self.latency / self.workers as u32);
        self.clock.advance(ends - mem::replace(&mut self.now, ends));
        permit.mark(ending);
    }

    /// The limit at each of so many answers.
    fn limits(&mut self, answers: usize, ending: impl Fn(usize) -> Ending) -> Vec<usize> {
        let limit_at = |answer| {
            let limit = self.limit();
            self.end_one(ending(answer));
            limit
        };
        (0..answers).map(limit_at).collect()
    }

    fn serve(&mut self, answers: usize) -> Vec<usize> {
        self.limits(answers, |_| Ending::Success)
    }

    /// One that has had time to find its level.
    fn settled(workers: usize, callers: usize) -> Self {
        let mut service = Self::new(workers, callers);
        service.serve(6_000);
        service
    }
}

/// Each limit, and for how many answers it stood.
fn stretches(limits: &[usize]) -> Vec<(usize, usize)> {
    limits.chunk_by(|a, b| a == b).map(|same| (same[0], same.len())).collect()
}

fn moves(limits: &[usize]) -> Vec<usize> {
    stretches(limits).into_iter().map(|(limit, _)| limit).collect()
}

#[track_caller]
fn assert_at_level(limits: &[usize], workers: usize) {
    let level = 1.2 * workers as f64 + 0.7;
    let is_near = |limit: &&usize| (**limit as f64 - level).abs() <= 0.5 + 0.04 * level;
    let near = limits.iter().filter(is_near).count();
    assert!(near >= limits.len() * 9 / 10, "{workers} workers: {:?}", stretches(limits));
}

fn one_lost_in(so_many: usize) -> impl Fn(usize) -> Ending {
    move |answer| if answer % so_many == 0 { Ending::Overload } else { Ending::Success }
}

#[test]
fn in_a_flood_it_settles_a_fifth_above_the_workers_within_thirty_rounds() {
    for workers in [1, 5, 10, 25, 40, 100, 200] {
        let mut service = Service::new(workers, FLOOD);
        service.serve(30 * workers.max(100));
        assert_at_level(&service.serve(6_000), workers);
    }
}

#[test]
fn it_doubles_while_answers_stay_as_quick() {
    let limits = Service::new(200, FLOOD).serve(5_000);
    assert_eq!(moves(&limits)[..4], [32, 64, 128, 256]);
    assert!(limits.iter().position(|limit| *limit == 256).unwrap() < 500, "it is quick");
}

#[test]
fn a_doubling_that_gains_nothing_is_undone_and_it_dips_until_throughput_falls() {
    assert_eq!(moves(&Service::new(5, FLOOD).serve(1_000))[..8], [32, 64, 21, 14, 9, 6, 4, 7]);
}

#[test]
fn at_its_level_it_dips_by_a_third_once_in_thirty_rounds_of_a_hundred_answers() {
    let limits = Service::settled(25, FLOOD).serve(12_000);
    // It is between 30 and 31.
    let stretches = stretches(&Vec::from_iter(limits.iter().map(|limit| *limit.min(&30))));
    let whole = &stretches[1..stretches.len() - 1];
    assert!(whole.len() >= 4);
    for stretch in whole {
        assert!(matches!(stretch, (20, 100..200) | (30, 3_100..3_900)), "{stretches:?}");
    }
}

#[test]
fn it_finds_the_new_level_when_the_service_changes() {
    for (workers, latency, within) in [
        (50, 300, 1_800),
        (50, 120, 3_400),
        (50, 30, 5_700),
        (45, 100, 500),
        (56, 100, 400),
        (15, 100, 1_000),
        (150, 100, 2_300),
        (200, 400, 6_100),
    ] {
        let mut service = Service::settled(50, FLOOD);
        (service.workers, service.latency) = (workers, ms(latency));
        service.serve(within);
        assert_at_level(&service.serve(6_000), workers);
    }
}

#[test]
fn when_workers_are_added_it_soon_goes_back_to_doubling() {
    let mut service = Service::settled(50, FLOOD);
    service.workers = 150;
    service.serve(600);
    assert!(service.limit() >= 150, "{}", service.limit());
}

#[test]
fn at_either_bound_it_rests_and_still_follows_the_service() {
    let bounded = |workers| {
        let builder = ConcurrencyLimiter::adaptive("shield").between(20, 90);
        let mut service = Service::behind(builder, workers, FLOOD);
        service.serve(2_000);
        service
    };
    // What it takes for the knee is then the lower bound.
    assert_at_level(&bounded(5).serve(6_000), 20);

    let mut service = bounded(500);
    let limits = service.serve(6_000);
    assert_eq!(moves(&limits), [90, 59, 90]);
    service.workers = 30;
    service.serve(1_500);
    assert_at_level(&service.serve(2_000), 30);
}

#[test]
fn with_no_overload_it_makes_room_and_takes_it_back() {
    let mut service = Service::new(1_000, 10);
    for (callers, latency, limits) in [
        (10, 100, 32..=32),
        (300, 100, 300..=600),
        (300, 900, 300..=600),
        (40, 10, 80..=80),
        (5, 100, 32..=32),
    ] {
        (service.callers, service.latency) = (callers, ms(latency));
        service.serve(3_000);
        assert!(limits.contains(&service.limit()), "{callers} callers: {}", service.limit());
    }
}

#[test]
fn an_overload_is_over_as_soon_as_fewer_come() {
    for (callers, is_over) in [(3, true), (10, false)] {
        let mut service = Service::settled(10, FLOOD);
        service.callers = callers;
        service.serve(60);
        // Only with no overload known does it double within a latency or two.
        (service.workers, service.callers) = (100, FLOOD);
        service.serve(35);
        assert_eq!(service.limit() > 20, is_over, "{callers} callers: {}", service.limit());
    }
}

#[test]
fn it_makes_no_room_for_a_queue_that_builds_up_slowly() {
    let mut service = Service::settled(10, 10);
    for callers in 10..60 {
        service.callers = callers;
        assert!(service.serve(60).iter().all(|limit| *limit <= 64), "at {callers}");
    }
    service.serve(500);
    assert_at_level(&service.serve(2_000), 10);
}

/// As many as it gives at once.
fn take_all(limiter: &ConcurrencyLimiter) -> Vec<Permit> {
    iter::from_fn(|| at_once(limiter.try_acquire(Key::SHARED)).ok()).collect()
}

#[test]
fn holders_that_are_overtaken_stop_counting_but_not_towards_the_upper_bound() {
    let mut service =
        Service::behind(ConcurrencyLimiter::adaptive("shield").between(1, 100), 50, 1);
    let mut polls = Vec::new();
    for free in [32, 32, 32, 7, 1] {
        service.serve(100);
        assert_eq!(service.limit(), 32);
        let mut more = take_all(&service.limiter);
        assert_eq!(more.len(), free);
        // One is left for the quick requests.
        more.pop();
        polls.extend(more);
    }
}

#[test]
fn while_nothing_is_answered_it_grows_only_so_far() {
    for (most, held) in [(1_000_000, 4_096), (500, 500)] {
        let service =
            Service::behind(ConcurrencyLimiter::adaptive("shield").between(1, most), 1, 1);
        let mut hung = Vec::new();
        for _ in 0..100 {
            hung.extend(take_all(&service.limiter));
            service.clock.advance(ms(1_000));
        }
        assert_eq!(hung.len(), held);
    }
}

#[test]
fn when_a_third_are_lost_it_halves_what_was_in_flight_however_few_that_is() {
    for (one_in, expected) in [(1, Some(12)), (2, Some(12)), (3, Some(12)), (4, None)] {
        let mut service = Service::settled(100, 24);
        let limits = service.limits(300, one_lost_in(one_in));
        assert_eq!(moves(&limits).get(1).copied(), expected, "one in {one_in}");
    }
}

#[test]
fn fewer_than_twenty_losses_are_taken_for_chance() {
    let mut service = Service::settled(100, 10);
    let limits =
        service.limits(1_000, |it| if it < 19 { Ending::Overload } else { Ending::Success });
    assert_eq!(moves(&limits), [32]);
}

#[test]
fn those_that_an_earlier_limit_let_in_do_not_halve_it_again() {
    let mut service = Service::settled(200, 200);
    while service.limit() > 100 {
        service.end_one(Ending::Overload);
    }
    // They end long after the pause that follows a move.
    service.latency = ms(10_000);
    assert_eq!(moves(&service.limits(199, one_lost_in(1))), [100]);
}

#[test]
fn after_everything_was_lost_it_doubles_its_way_back() {
    let mut service = Service::settled(50, FLOOD);
    let down = moves(&service.limits(500, one_lost_in(1)));
    assert_eq!(down[1..], [29, 15, 7, 4, 2, 1]);
    assert_eq!(moves(&service.serve(250))[..7], [1, 2, 4, 8, 16, 32, 64]);
    service.serve(1_300);
    assert_at_level(&service.serve(2_000), 50);
}

#[test]
fn slots_that_wait_for_a_busy_runtime_to_poll_their_waiters_are_in_use() {
    let service = Service::new(1, 0);
    let call = || Box::pin(service.limiter.acquire_within(Key::SHARED, Duration::MAX));
    let mut calls = Vec::from_iter((0..300).map(|_| call()));
    // One thread polls every call, and then runs the handlers of those that have a slot.
    for _ in 0..200 {
        let mut permits = Vec::new();
        for pending in &mut calls {
            if let Some(permit) = pending.now_or_never() {
                permits.push(permit.unwrap());
                *pending = call();
            }
        }
        for _permit in permits {
            service.clock.advance(ms(5));
        }
    }
    assert!(service.limit() < 10, "{}", service.limit());
}
