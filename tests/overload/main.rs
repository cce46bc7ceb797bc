//! The adaptive limit in simulated scenes, through the public layer and on paused time.

mod marks;
#[path = "../../examples/seckill/overload/scene.rs"]
mod scene;
mod scenes;
#[expect(dead_code, reason = "only the sale draws the limit")]
#[path = "../../examples/seckill/overload/simulation.rs"]
mod simulation;
#[path = "../../examples/seckill/overload/workers.rs"]
mod workers;

use std::env;

use tower_weir::ConcurrencyLayer;

use crate::{
    scene::Scene,
    scenes::{Trial, with_priorities_and_tenants},
    simulation::play,
};

/// How many times the workers, and how many times as slow.
const VARIANTS: [(f64, f64); 4] = [(1.0, 1.0), (0.5, 3.0), (2.0, 0.1), (3.0, 0.5)];

/// Each variant has seeds of its own. The variable `SCENE_SEEDS` asks for more than one.
fn meet_their_marks(trials: Vec<Trial>) {
    let seeds: u64 = env::var("SCENE_SEEDS").map_or(1, |it| it.parse().expect("a whole number"));
    let mut misses = Vec::new();
    for Trial { name, scene, marks } in trials {
        for (seed, (size, pace)) in (0..seeds * 4).zip(VARIANTS.into_iter().cycle()) {
            let scene = Scene { size, pace: pace * scene.pace, seed, ..scene.clone() };
            let shield = || with_priorities_and_tenants(ConcurrencyLayer::adaptive());
            let outcome = play(&scene, || (shield(), Box::new(|| None)));
            for mark in &marks {
                let (figure, is_met) = mark.measure(&scene, &outcome);
                let line = format!("{name}, size {size}, seed {seed}: {figure:.4} for {mark}");
                println!("{line}");
                misses.extend((!is_met).then_some(line));
            }
        }
    }
    assert!(misses.is_empty(), "{misses:#?}");
}

#[test]
#[cfg_attr(debug_assertions, ignore = "too slow without --release, which scripts/test gives")]
fn an_overloaded_service_stays_at_its_best() {
    meet_their_marks(scenes::overloads());
}

#[test]
#[cfg_attr(debug_assertions, ignore = "too slow without --release, which scripts/test gives")]
fn a_service_that_is_not_overloaded_does_not_notice() {
    meet_their_marks(scenes::false_alarms());
}

#[test]
#[cfg_attr(debug_assertions, ignore = "too slow without --release, which scripts/test gives")]
fn priorities_and_tenants_get_their_shares() {
    meet_their_marks(scenes::shares());
}

#[test]
#[cfg_attr(debug_assertions, ignore = "too slow without --release, which scripts/test gives")]
fn odd_services_and_loads_do_not_mislead_it() {
    meet_their_marks(scenes::oddities());
}
