//! The scenes that one set-up has to get through. A load is a multiple of what the workers can do.

use tower_weir::{ConcurrencyLayer, Priority};

use crate::{
    marks::{
        Bound::{self, Goodput, Latency, Refused, Served, Work},
        Trial, trial,
    },
    scene::{Crowd, Route, Scene, always, crowd},
};

const AT_ITS_BEST: [Bound; 2] = [Goodput(0.95), Latency(2.0)];
const NEARLY_AT_ITS_BEST: [Bound; 2] = [Goodput(0.85), Latency(2.0)];
const UNNOTICED: [Bound; 1] = [Refused(0.001)];

pub fn with_priorities_and_tenants(layer: ConcurrencyLayer) -> ConcurrencyLayer {
    layer
        .priority(
            |req| if req.headers.contains_key("paid") { Priority::High } else { Priority::Normal },
        )
        .fair_by(|req| req.header("tenant"))
}

fn steady(seconds: usize, workers: f64, service: f64, load: f64) -> Scene {
    Scene::new(seconds, workers, service, always(load * workers / service))
}

/// 32 workers at 50 ms, for a minute.
fn usual(load: f64) -> Scene {
    steady(60, 32.0, 0.05, load)
}

pub fn overloads() -> Vec<Trial> {
    let workers = always(48.0).then(30.0, 12.0).then(90.0, 48.0);
    let spike = always(280.0).then(20.0, 2_000.0).then(30.0, 280.0);
    vec![
        trial("1.2 times the load", usual(1.2)).judged(20..60, AT_ITS_BEST),
        trial("3 times the load", usual(3.0)).judged(20..60, AT_ITS_BEST),
        trial("10 times the load", usual(10.0)).judged(20..60, AT_ITS_BEST),
        trial("1.2 times for an hour", steady(3_600, 12.0, 0.12, 1.2))
            .judged(3_000..3_600, AT_ITS_BEST),
        trial("4 workers, flooded from the start", steady(360, 4.0, 0.1, 5.0))
            .judged(60..360, NEARLY_AT_ITS_BEST),
        trial(
            "three workers in four fail",
            Scene { workers, ..Scene::new(150, 48.0, 0.05, always(720.0)) },
        )
        .judged(40..90, AT_ITS_BEST)
        .judged(100..150, UNNOTICED),
        trial(
            "waiting jobs slow the rest",
            Scene { crowding: 0.02, ..steady(60, 16.0, 0.02, 3.0) },
        )
        .judged(20..60, NEARLY_AT_ITS_BEST),
        trial("a spike, with retries", Scene { attempts: 3, ..Scene::new(60, 8.0, 0.02, spike) })
            .judged(20..30, [Goodput(0.9)])
            .judged(33..60, [Served(0.999)]),
    ]
}

pub fn false_alarms() -> Vec<Trial> {
    let (slow, service) = (always(0.2).then(60.0, 0.3), always(0.02).then(30.0, 0.2));
    vec![
        trial("uneven jobs", Scene { sigma: 1.0, ..steady(60, 64.0, 0.03, 0.8) })
            .judged(5..60, UNNOTICED),
        trial(
            "more slow jobs in the mix",
            Scene { slow, ..Scene::new(120, 32.0, 0.002, always(400.0)) },
        )
        .judged(5..120, UNNOTICED),
        trial(
            "slower, but not fuller",
            Scene { service, ..Scene::new(60, 2_000.0, 0.02, always(1_000.0)) },
        )
        .judged(35..60, UNNOTICED),
        trial("a large service starts", steady(10, 2_000.0, 0.1, 0.5)).judged(3..10, UNNOTICED),
        trial("2% are never answered", Scene { hanging: always(0.02), ..usual(0.5) })
            .judged(5..60, UNNOTICED),
    ]
}

pub fn shares() -> Vec<Trial> {
    let paid = Crowd { header: Some(("paid", "yes")), ..crowd(always(256.0)) };
    let classes = vec![paid, crowd(always(192.0).then(20.0, 2_304.0))];
    let tenant = |name, arrivals, weight| Crowd {
        header: Some(("tenant", name)),
        route: Route::Job(weight),
        ..crowd(always(arrivals))
    };
    let tenants = vec![
        tenant("greedy", 1_920.0, 1.0),
        tenant("modest", 48.0, 1.0),
        tenant("heavy", 240.0, 4.0),
    ];
    vec![
        trial("a flood of low priority", Scene { crowds: classes, ..usual(0.0) })
            .judged_for(Some(0), 5..60, [Served(0.999)])
            .judged(25..60, [Goodput(0.95)]),
        trial("three tenants", Scene { crowds: tenants, ..steady(120, 24.0, 0.05, 0.0) })
            .judged_for(Some(1), 20..120, [Served(0.995)])
            .judged_for(Some(0), 20..120, [Work(0.32)])
            .judged_for(Some(2), 20..120, [Work(0.32)]),
    ]
}

/// Where the law is likeliest to go wrong.
pub fn oddities() -> Vec<Trial> {
    let for_a_minute = |share| always(0.0).then(20.0, share).then(80.0, 0.0);
    let calm = || steady(120, 32.0, 0.05, 0.7);
    let ramp = (1..=60).fold(always(448.0), |steps, step| {
        steps.then(f64::from(2 * step), 448.0 + 5.0 * f64::from(step))
    });
    let slower = always(0.05).then(30.0, 0.07);
    let bursts = (1..30).fold(always(100.0), |steps, step| {
        steps.then(f64::from(2 * step), 3_000.0).then(f64::from(2 * step) + 0.02, 100.0)
    });
    vec![
        trial("a service of 25 µs", Scene { pace: 0.000_5, ..usual(3.0) })
            .judged(20..60, AT_ITS_BEST),
        trial("a service of 2 s", Scene { pace: 40.0, ..usual(3.0) }).judged(20..60, AT_ITS_BEST),
        trial("everything hangs for a minute", Scene { hanging: for_a_minute(1.0), ..calm() })
            .judged(90..120, UNNOTICED),
        trial("half fail at once, in a lull", Scene { failing: for_a_minute(0.5), ..calm() })
            .judged(5..120, UNNOTICED),
        trial("half fail at once, in a flood", Scene { failing: always(0.5), ..usual(6.0) })
            .judged(20..60, AT_ITS_BEST),
        trial(
            "1% stream for a minute",
            Scene { streaming: always(0.01), ..steady(120, 32.0, 0.05, 3.0) },
        )
        .judged(20..120, AT_ITS_BEST),
        trial("the load creeps past capacity", Scene::new(200, 32.0, 0.05, ramp))
            .judged(140..200, AT_ITS_BEST),
        trial("40% slower in a flood", Scene { service: slower, ..steady(90, 32.0, 0.05, 3.0) })
            .judged(40..90, AT_ITS_BEST),
        trial("short bursts in a lull", Scene::new(60, 32.0, 0.05, bursts))
            .judged(10..60, [Refused(0.01)]),
    ]
}
