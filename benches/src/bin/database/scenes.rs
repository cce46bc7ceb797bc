//! The scenes and their marks. `capacity` is in requests a second, and is called C in the table.

use std::{ops::Range, time::Duration};

use tower_weir_benches::table::Target;

use crate::{
    figures::{Figure, Row},
    scene::{Disturbance, Load, Scene},
};

/// The name that picks a scene, and what makes it for a capacity.
pub type Named = (&'static str, fn(f64) -> Scene);

/// These need the processor, so one server is measured at a time.
pub const FLOODS: [Named; 4] = [
    ("0.9x", |capacity| steady(0.9, capacity, Target::None)),
    ("3x", |capacity| steady(3.0, capacity, Target::OursAtLeast(0.95))),
    ("10x", |capacity| steady(10.0, capacity, Target::OursAtLeast(0.95))),
    ("step", step),
];

/// These are long and light, so all are played at once.
pub const LIGHT: [Named; 4] =
    [("p1", long_polls), ("p2", uploads), ("p4", clumps), ("p10", connections_away)];

const PATIENCE: Duration = Duration::from_secs(1);

fn load(during: Range<u64>, per_second: f64) -> Load {
    Load { during, per_second, clump: 1 }
}

fn row(work: &str, figure: Figure, judged: Range<u64>, target: Target) -> Row {
    Row { work: work.into(), figure, judged, target }
}

fn steady(times: f64, capacity: f64, goodput: Target) -> Scene {
    let judged = || 5..15;
    Scene {
        loads: vec![load(0..judged().end, times * capacity)],
        patience: PATIENCE,
        disturbance: Disturbance::None,
        rows: vec![
            row(&format!("{times} C, goodput"), Figure::Goodput, judged(), goodput),
            row("… mean latency of those served", Figure::MeanLatency, judged(), Target::None),
            row("… their 99th percentile", Figure::TailLatency, judged(), Target::None),
            row("… lost", Figure::Lost, judged(), Target::None),
        ],
    }
}

fn step(capacity: f64) -> Scene {
    let work = "from nearly idle to 10 C, goodput in the first 5 s";
    Scene {
        loads: vec![load(0..5, 0.02 * capacity), load(5..10, 10.0 * capacity)],
        patience: PATIENCE,
        disturbance: Disturbance::None,
        rows: vec![row(work, Figure::Goodput, 5..10, Target::OursAtLeast(0.85))],
    }
}

fn long_polls(capacity: f64) -> Scene {
    let work = "0.2 C and 25 long polls, 2 C from 20 to 25 s; lost from 30 s";
    Scene {
        loads: vec![load(0..120, 0.2 * capacity), load(20..25, 1.8 * capacity)],
        patience: PATIENCE,
        disturbance: Disturbance::Polls { clients: 25 },
        rows: vec![row(work, Figure::Lost, 30..120, Target::OursAtMost(0.5))],
    }
}

fn uploads(_capacity: f64) -> Scene {
    let work = "20 a second, and forty slow uploads from 20 s; lost from then";
    Scene {
        loads: vec![load(0..120, 20.0)],
        patience: PATIENCE,
        disturbance: Disturbance::Uploads { clients: 40, from: 20 },
        rows: vec![row(work, Figure::Lost, 20..120, Target::OursAtMost(1.0))],
    }
}

fn clumps(capacity: f64) -> Scene {
    let work = "0.1 C in clumps of 100, clients wait 2 s; lost";
    Scene {
        loads: vec![Load { clump: 100, ..load(0..120, 0.1 * capacity) }],
        patience: 2 * PATIENCE,
        disturbance: Disturbance::None,
        rows: vec![row(work, Figure::Lost, 0..120, Target::OursAtMost(1.0))],
    }
}

fn connections_away(capacity: f64) -> Scene {
    let work = "0.75 C, six connections away from 20 to 50 s; lost from 55 s";
    Scene {
        loads: vec![load(0..80, 0.75 * capacity)],
        patience: PATIENCE,
        disturbance: Disturbance::ConnectionsAway { count: 6, during: 20..50 },
        rows: vec![
            row(work, Figure::Lost, 55..80, Target::OursAtMost(0.5)),
            row("… lost from 50 to 55 s", Figure::Lost, 50..55, Target::None),
        ],
    }
}
