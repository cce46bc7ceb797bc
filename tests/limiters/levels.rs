//! Each move of an adaptive limit, over a service with no chance in it. `tests/overload` has noisy ones.

use std::{collections::VecDeque, mem, time::Duration};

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
fn in_a_flood_it_settles_a_fifth_above_the_workers_within_fifteen_steps() {
    for workers in [1, 5, 10, 25, 40, 100, 200] {
        let mut service = Service::new(workers, FLOOD);
        service.serve(15 * (2 * workers).max(100));
        assert_at_level(&service.serve(3_000), workers);
    }
}

#[test]
fn it_doubles_while_latency_holds_and_then_goes_straight_to_the_knee() {
    let limits = Service::new(200, FLOOD).serve(5_000);
    assert_eq!(moves(&limits)[..5], [32, 64, 128, 256, 512]);
    assert!(moves(&limits)[5..].iter().all(|limit| (240..300).contains(limit)));
    assert!(limits.iter().position(|limit| *limit == 256).unwrap() < 500, "it is quick");
}

#[test]
fn a_doubling_that_gains_nothing_is_undone_and_it_dips_until_throughput_falls() {
    assert_eq!(moves(&Service::new(5, FLOOD).serve(1_000)), [32, 64, 21, 9, 4, 7]);
}

#[test]
fn at_its_level_it_dips_by_a_third_once_in_thirty_steps_of_a_hundred_answers() {
    let stretches = stretches(&Service::settled(25, FLOOD).serve(10_000));
    let whole = &stretches[1..stretches.len() - 1];
    assert!(whole.len() >= 4);
    for stretch in whole {
        assert!(matches!(stretch, (20, 100..200) | (31, 3_000..3_200)), "{stretches:?}");
    }
}

#[test]
fn it_finds_the_new_level_when_the_service_changes() {
    for (workers, latency, within) in [
        (50, 300, 700),
        (50, 120, 3_400),
        (50, 30, 700),
        (45, 100, 500),
        (56, 100, 300),
        (15, 100, 1_000),
        (150, 100, 4_400),
        (200, 400, 1_600),
    ] {
        let mut service = Service::settled(50, FLOOD);
        (service.workers, service.latency) = (workers, ms(latency));
        service.serve(within);
        assert_at_level(&service.serve(2_000), workers);
    }
}

#[test]
fn when_workers_are_added_it_soon_goes_back_to_doubling() {
    let mut service = Service::settled(50, FLOOD);
    service.workers = 150;
    service.serve(450);
    assert!(service.limit() >= 150, "{}", service.limit());
}

#[test]
fn at_either_bound_it_rests_and_still_follows_the_service() {
    let bounded = |workers| {
        let builder = ConcurrencyLimiter::adaptive("shield").between(20, 90);
        let mut service = Service::behind(builder, workers, FLOOD);
        service.serve(600);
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
fn with_no_overload_it_stays_half_above_the_load_and_never_falls() {
    let mut service = Service::new(100, 30);
    assert_eq!(moves(&service.serve(1_000)), [32, 47]);
    for (callers, latency, limit) in [(5, 100, 47), (40, 100, 62), (40, 900, 62), (40, 10, 62)] {
        (service.callers, service.latency) = (callers, ms(latency));
        assert!(moves(&service.serve(1_000)).is_sorted());
        assert_eq!(service.limit(), limit);
    }
}

#[test]
fn a_few_refusals_are_no_overload() {
    for (one_in, next) in [(10, 50), (5, 64)] {
        let mut service = Service::new(100, 32);
        for answer in 0..100 {
            service.callers = 32 + usize::from(answer % one_in == 0);
            service.serve(1);
        }
        assert_eq!(service.limit(), next, "one refusal to {one_in} answers");
    }
}

#[test]
fn a_step_takes_more_answers_the_more_their_latencies_vary() {
    for (latencies, answers) in
        [(&[100][..], 20..25), (&[1, 199], 65..75), (&[1, 1, 1, 1, 496], 270..290)]
    {
        let mut service = Service::settled(50, FLOOD);
        service.limits(500, one_lost_in(1));
        let mut next_limit = |latency: &u64| {
            service.latency = ms(*latency);
            service.serve(1)[0]
        };
        let step =
            latencies.iter().cycle().take(1_000).take_while(|it| next_limit(it) == 1).count();
        assert!(answers.contains(&step), "{latencies:?}: {step}");
    }
}

#[test]
fn a_dip_goes_most_of_the_way_to_a_knee_that_it_can_foresee() {
    let mut service = Service::settled(30, 30);
    (service.workers, service.callers) = (8, FLOOD);
    assert_eq!(moves(&service.serve(1_000))[..4], [47, 71, 46, 12]);
}

#[test]
fn it_makes_no_room_for_a_queue_that_builds_up_slowly() {
    let mut service = Service::settled(10, 10);
    for callers in 10..60 {
        service.callers = callers;
        assert!(service.serve(60).iter().all(|limit| *limit <= 48), "at {callers}");
    }
    service.serve(500);
    assert_at_level(&service.serve(2_000), 10);
}

#[test]
fn after_a_long_calm_one_slow_step_is_taken_for_a_burst_and_two_are_not() {
    for (calm, expected) in [(100, &[47, 31][..]), (3_000, &[47, 71, 46])] {
        let mut service = Service::new(30, 30);
        service.serve(calm);
        (service.workers, service.callers) = (3, FLOOD);
        assert_eq!(moves(&service.serve(1_000))[..expected.len()], *expected);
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
    assert_eq!(down[1..], [31, 16, 8, 4, 2, 1]);
    assert_eq!(moves(&service.serve(250)), [1, 2, 4, 8, 16, 32, 64]);
    service.serve(1_300);
    assert_at_level(&service.serve(2_000), 50);
}
