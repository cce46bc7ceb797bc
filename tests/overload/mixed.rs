//! Scenes whose requests are not all alike. The first crowd is the ordinary one.

use std::ops::Range;

use crate::{
    marks::{
        Bound::{Goodput, Latency, Lost},
        Trial, trial,
    },
    scene::{Crowd, Route, Scene, Steps, always, crowd},
};

const ORDINARY: Option<usize> = Some(0);
const WORKERS: f64 = 8.0;
const SERVICE: f64 = 0.015;
const CAPACITY: f64 = WORKERS / SERVICE;

/// It stands for a service that has no end of them.
const ENDLESS: f64 = 1e6;

pub fn during(seconds: Range<f64>, value: f64) -> Steps {
    always(0.0).then(seconds.start, value).then(seconds.end, 0.0)
}

/// Long polls or uploads, from so many clients.
pub fn lingerers(regulars: Steps, seconds: f64) -> Crowd {
    Crowd { regulars, ..pauses(Steps::default(), seconds) }
}

pub fn pauses(arrivals: Steps, seconds: f64) -> Crowd {
    Crowd { route: Route::Pause(seconds), patience: Some(seconds + 10.0), ..crowd(arrivals) }
}

pub fn hang_ups(arrivals: Steps) -> Crowd {
    Crowd { patience: Some(0.5), ..pauses(arrivals, 2.0) }
}

pub fn unavailable(arrivals: Steps) -> Crowd {
    Crowd { route: Route::Unavailable, ..crowd(arrivals) }
}

fn small(seconds: usize, crowds: impl Into<Vec<Crowd>>) -> Scene {
    Scene { crowds: crowds.into(), ..Scene::new(seconds, WORKERS, SERVICE, always(0.0)) }
}

fn load(share: f64) -> Crowd {
    crowd(always(share * CAPACITY))
}

fn flood(usual: f64, seconds: Range<f64>, most: f64) -> Crowd {
    let usual = usual * CAPACITY;
    crowd(always(usual).then(seconds.start, most * CAPACITY).then(seconds.end, usual))
}

fn clumps(share: f64) -> Crowd {
    Crowd { clump: Some(100.0), ..load(share) }
}

/// No gap in their latencies sets the uploads apart from the ordinary requests, or the polls from them.
fn with_uploads(ordinary: Crowd, polls: f64) -> Vec<Crowd> {
    let uploads = [0.06, 0.15, 0.4, 1.0, 2.5, 5.0].map(|seconds| pauses(always(4.0), seconds));
    [ordinary, pauses(always(polls), 20.0)].into_iter().chain(uploads).collect()
}

fn from(second: f64, value: f64) -> Steps {
    always(0.0).then(second, value)
}

/// The service is not overloaded, or no longer.
pub fn harmless() -> Vec<Trial> {
    let slower = Scene::new(60, ENDLESS, 0.02, always(200.0));
    let away = always(WORKERS).then(20.0, 2.0).then(50.0, WORKERS);
    let spike = crowd(during(10.0..20.0, 3.0 * CAPACITY));
    vec![
        trial(
            "a spike beside 25 long polls",
            small(120, [flood(0.2, 20.0..25.0, 2.0), lingerers(always(25.0), 25.0)]),
        )
        .judged_for(ORDINARY, 30..120, [Lost(0.005)]),
        trial(
            "forty slow uploads",
            small(120, [crowd(always(20.0)), lingerers(from(20.0, 40.0), 60.0)]),
        )
        .judged_for(ORDINARY, 20..120, [Lost(0.01)]),
        trial("clumps of a hundred", Scene { patience: 2.0, ..small(120, [clumps(0.1)]) })
            .judged(0..120, [Lost(0.01)]),
        trial(
            "calls of 10 s from the start",
            Scene { patience: 60.0, ..Scene::new(60, ENDLESS, 10.0, always(20.0)) },
        )
        .judged(0..60, [Lost(0.02)]),
        trial(
            "25 times slower, with no end of workers",
            Scene { service: always(0.02).then(20.0, 0.5), patience: 5.0, ..slower },
        )
        .judged(20..30, [Lost(0.1)])
        .judged(30..60, [Lost(0.001)]),
        trial(
            "a client hangs up on a slow route",
            small(120, [crowd(always(40.0)), hang_ups(always(60.0))]),
        )
        .judged_for(ORDINARY, 0..120, [Lost(0.005)]),
        trial(
            "a route answers 503 at once",
            small(120, [load(0.3), unavailable(during(20.0..80.0, 0.2 * CAPACITY))]),
        )
        .judged_for(ORDINARY, 20..120, [Lost(0.005)]),
        trial("six workers in eight come back", Scene { workers: away, ..small(90, [load(0.75)]) })
            .judged(55..90, [Lost(0.005)]),
        trial(
            "a client sends 99 requests in 100, and all fail",
            small(
                120,
                [crowd(always(5.0)), hang_ups(from(10.0, 250.0)), unavailable(from(10.0, 250.0))],
            ),
        )
        .judged_for(ORDINARY, 0..120, [Lost(0.005)]),
        trial(
            "2,000 long polls connect at once",
            small(90, [load(0.3), lingerers(from(20.0, 2_000.0), 25.0)]),
        )
        .judged_for(ORDINARY, 0..90, [Lost(0.005)]),
        trial("clumps after a flood", Scene { patience: 2.0, ..small(120, [clumps(0.1), spike]) })
            .judged_for(ORDINARY, 25..120, [Lost(0.01)]),
        trial("uploads of any length beside long polls", small(90, with_uploads(load(0.3), 30.0)))
            .judged_for(ORDINARY, 0..90, [Lost(0.005)]),
        trial(
            "uploads of any length after a flood",
            small(90, with_uploads(flood(0.3, 20.0..45.0, 3.0), 0.0)),
        )
        .judged_for(ORDINARY, 55..90, [Lost(0.005)]),
        trial(
            "200 callers share eight workers",
            small(30, [Crowd { regulars: always(200.0), ..load(0.0) }]),
        )
        .judged(0..30, [Lost(0.001)]),
    ]
}

/// The odd requests have a priority or a tenant of their own, or the usual answers pause.
pub fn ranked_or_pausing() -> Vec<Trial> {
    let paid = |crowd| Crowd { header: Some(("paid", "yes")), ..crowd };
    let tenant = |name, crowd| Crowd { header: Some(("tenant", name)), ..crowd };
    let spike = || flood(0.2, 20.0..25.0, 2.0);
    let stopped = always(WORKERS).then(20.0, 0.0).then(50.0, WORKERS);
    let night = || crowd(always(40.0).then(20.0, 0.5));
    vec![
        trial(
            "a spike beside long polls of high priority",
            small(120, [spike(), paid(lingerers(always(25.0), 25.0))]),
        )
        .judged_for(ORDINARY, 30..120, [Lost(0.005)]),
        trial(
            "one tenant's clumps beside another's uploads",
            Scene {
                patience: 2.0,
                ..small(
                    120,
                    [tenant("a", clumps(0.1)), tenant("b", lingerers(from(20.0, 40.0), 60.0))],
                )
            },
        )
        .judged_for(ORDINARY, 0..120, [Lost(0.01)]),
        trial(
            "a tenant with long polls, in another's flood",
            small(
                60,
                [
                    tenant("a", load(0.1)),
                    tenant("a", pauses(always(20.0), 15.0)),
                    tenant("b", flood(0.0, 20.0..60.0, 4.0)),
                ],
            ),
        )
        // A poll counts until it is overtaken, and with four workers the new ones are half the slots.
        .judged_for(ORDINARY, 25..60, [Lost(0.2)]),
        trial(
            "a client hangs up, and the others come once in 2 s",
            small(600, [crowd(always(0.5)), hang_ups(from(60.0, 60.0))]),
        )
        .judged_for(ORDINARY, 0..600, [Lost(0.005)]),
        // The first long pauses look like a service that hangs.
        trial(
            "a client hangs up as the others become few",
            small(600, [night(), hang_ups(always(60.0))]),
        )
        .judged_for(ORDINARY, 20..120, [Lost(0.25)])
        .judged_for(ORDINARY, 120..600, [Lost(0.005)]),
        trial("every worker stops for 30 s", Scene { workers: stopped, ..small(120, [load(0.5)]) })
            .judged(65..120, [Lost(0.005)]),
    ]
}

/// The service is overloaded, though some of its requests do not show it.
pub fn disguised() -> Vec<Trial> {
    let hits = pauses(flood(0.5, 20.0..60.0, 3.0).arrivals, 0.001);
    let slower = always(SERVICE).then(20.0, 30.0 * SERVICE);
    let rush = Crowd { clump: Some(5_000.0), ..crowd(during(20.0..40.0, 2_500.0)) };
    vec![
        trial(
            "a flood beside 500 long polls",
            small(60, [flood(0.4, 50.0..60.0, 3.0), pauses(always(20.0), 25.0)]),
        )
        .judged_for(ORDINARY, 50..55, [Goodput(0.85)]),
        trial(
            "30 times slower, and so overloaded",
            Scene { service: slower, patience: 5.0, ..small(240, [load(0.1)]) },
        )
        .judged(120..240, [Goodput(0.85)]),
        trial("a flood, half of it cache hits", small(60, [flood(0.5, 20.0..60.0, 3.0), hits]))
            .judged_for(ORDINARY, 20..60, [Goodput(0.85)])
            .judged_for(ORDINARY, 30..60, [Latency(3.0)]),
        trial(
            "500 long polls connect in a flood",
            small(60, [load(3.0), lingerers(from(20.0, 500.0), 25.0)]),
        )
        .judged_for(ORDINARY, 20..60, [Goodput(0.85)]),
        trial(
            "a client hangs up in a flood",
            small(60, [flood(0.3, 20.0..60.0, 3.0), hang_ups(always(200.0))]),
        )
        .judged_for(ORDINARY, 20..60, [Goodput(0.8)]),
        trial(
            "calls of 2 s flood in beside health checks",
            Scene {
                crowds: vec![crowd(from(30.0, 8.0).then(200.0, 48.0)), pauses(always(1.0), 0.001)],
                patience: 30.0,
                ..Scene::new(900, 32.0, 2.0, always(0.0))
            },
        )
        .judged_for(ORDINARY, 400..900, [Goodput(0.85), Latency(3.0)]),
        trial("thousands rush in at once", small(60, [load(0.3), rush])).judged_for(
            ORDINARY,
            42..60,
            [Lost(0.001)],
        ),
    ]
}
