//! The adaptive limit in simulated scenes, through the public layer and on paused time.

mod drawn;
mod marks;
mod mixed;
#[path = "../../examples/seckill/overload/scene.rs"]
mod scene;
mod scenes;
#[expect(dead_code, reason = "only the sale draws the limit")]
#[path = "../../examples/seckill/overload/simulation.rs"]
mod simulation;
#[path = "../../examples/seckill/overload/visitors.rs"]
mod visitors;
#[path = "../../examples/seckill/overload/workers.rs"]
mod workers;

use std::env;

use tower_weir::ConcurrencyLayer;

use crate::{marks::Trial, scene::Scene, scenes::with_priorities_and_tenants, simulation::play};

/// How many times the workers, and how many times as slow.
const VARIANTS: [(f64, f64); 4] = [(1.0, 1.0), (0.5, 3.0), (2.0, 0.1), (3.0, 0.5)];

fn number_in(variable: &str) -> Option<u64> {
    env::var(variable).ok().map(|it| it.parse().expect("a whole number"))
}

/// Each variant has seeds of its own. The variable `SCENE_SEEDS` asks for more than one.
fn meet_their_marks(trials: Vec<Trial>) {
    let seeds = number_in("SCENE_SEEDS").unwrap_or(1);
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

#[test]
#[cfg_attr(debug_assertions, ignore = "too slow without --release, which scripts/test gives")]
fn polls_uploads_clumps_and_hang_ups_shut_nobody_out() {
    meet_their_marks(mixed::harmless());
}

#[test]
#[cfg_attr(debug_assertions, ignore = "too slow without --release, which scripts/test gives")]
fn not_with_priorities_tenants_or_pauses_in_the_answers_either() {
    meet_their_marks(mixed::ranked_or_pausing());
}

#[test]
#[cfg_attr(debug_assertions, ignore = "too slow without --release, which scripts/test gives")]
fn nor_do_they_hide_an_overload() {
    meet_their_marks(mixed::disguised());
}

/// The variable `DRAWS` asks for more than a hundred.
#[test]
#[cfg_attr(debug_assertions, ignore = "too slow without --release, which scripts/test gives")]
fn services_drawn_at_random_hardly_notice_it_and_get_through_a_flood() {
    let draws = number_in("DRAWS").unwrap_or(100) as usize;
    let mut figures = Vec::new();
    for (scene, (_, pace)) in drawn::healthy().take(draws).zip(VARIANTS.into_iter().cycle()) {
        let scene = Scene { pace, ..scene };
        let drawn = drawn::Figures::of(&scene);
        println!("seed {}: {drawn:.4?}", scene.seed);
        figures.push(drawn);
    }
    let in_100 = |what: &str, is_so: fn(&drawn::Figures) -> bool| {
        let count = figures.iter().filter(|it| is_so(it)).count();
        println!("{count} of {draws} {what}");
        100.0 * count as f64 / draws as f64
    };
    in_100("lose anything", |it| it.lost > 0.0);
    in_100("lose anything from 10 s after a flood", |it| it.lost_after > 0.0);
    let counts = [
        (in_100("lose over 1%", |it| it.lost > 0.01), 5.0),
        (in_100("lose over 10%", |it| it.lost > 0.1), 0.0),
        (in_100("have a goodput under 0.8 in a flood", |it| it.goodput < 0.8), 10.0),
        (in_100("lose over 1% from 10 s after it", |it| it.lost_after > 0.01), 5.0),
    ];
    let goodput = figures.iter().map(|it| it.goodput).sum::<f64>() / draws as f64;
    println!("their mean goodput in a flood is {goodput:.3}");
    assert!(counts.iter().all(|(count, most)| count <= most) && goodput >= 0.9);
}
