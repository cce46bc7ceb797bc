//! The overload scenes, under the adaptive limit and beside its rivals. It is a program of its own,
//! since paused time would slow the other benchmarks' timers down.

#[path = "../../../../tests/overload/marks.rs"]
mod marks;
#[path = "../../../../tests/overload/mixed.rs"]
mod mixed;
mod peers;
#[path = "../../../../examples/seckill/overload/scene.rs"]
mod scene;
#[path = "../../../../tests/overload/scenes.rs"]
mod scenes;
#[expect(dead_code, reason = "only the sale draws the limit")]
#[path = "../../../../examples/seckill/overload/simulation.rs"]
mod simulation;
#[path = "../../../../examples/seckill/overload/visitors.rs"]
mod visitors;
#[path = "../../../../examples/seckill/overload/workers.rs"]
mod workers;

use std::{cell::RefCell, rc::Rc, time::Duration};

use tower::layer::{layer_fn, util::Identity};
use tower_resilience_adaptive as resilience;
use tower_weir::ConcurrencyLayer;

use crate::{
    marks::{Bound, Trial},
    peers::{Acc, Limited, Peer, Resilience},
    scenes::with_priorities_and_tenants,
    simulation::{Outcome, play},
};

const COLUMNS: [&str; 8] = [
    "adaptive",
    "no limit",
    "best fixed",
    "acc Vegas",
    "acc Gradient2",
    "acc AIMD",
    "resilience Vegas",
    "resilience Gradient2",
];

/// The fixed limits that are tried, as multiples of the workers at the start.
const FIXED_LIMITS: [f64; 8] = [0.3, 0.45, 1.0, 1.125, 1.25, 1.5, 2.0, 4.0];

/// A figure for each mark, and whether it is met.
type Figures = Vec<(f64, bool)>;

fn figures(trial: &Trial, outcome: &Outcome) -> Figures {
    trial.marks.iter().map(|mark| mark.measure(&trial.scene, outcome)).collect()
}

fn through(trial: &Trial, layer: impl FnOnce() -> ConcurrencyLayer) -> Figures {
    figures(trial, &play(&trial.scene, || (layer(), Box::new(|| None))))
}

/// Each limit is tried with no wait and with a wait of a tenth of the clients' patience. The best
/// meets most marks, and then does best on the first.
fn best_fixed(trial: &Trial) -> Figures {
    let scene = &trial.scene;
    let waits = [Duration::ZERO, Duration::from_secs_f64(scene.patience * scene.pace / 10.0)];
    let limits = FIXED_LIMITS.map(|times| (times * scene.workers_at(0.0)).round() as usize);
    let set_ups = limits.into_iter().flat_map(|limit| waits.map(|wait| (limit, wait)));
    let sign =
        if matches!(trial.marks[0].bound, Bound::Refused(_) | Bound::Lost(_)) { -1.0 } else { 1.0 };
    let merit = |figures: &Figures| {
        10.0 * figures.iter().filter(|(_, is_met)| *is_met).count() as f64 + sign * figures[0].0
    };
    set_ups
        .map(|(limit, wait)| through(trial, || ConcurrencyLayer::global(limit).wait_up_to(wait)))
        .max_by(|one, other| merit(one).total_cmp(&merit(other)))
        .unwrap_or_default()
}

/// Each with its defaults.
fn peers() -> [Rc<dyn Peer>; 5] {
    [
        Rc::new(Acc(RefCell::new(tower_acc::Vegas::default()))),
        Rc::new(Acc(RefCell::new(tower_acc::Gradient2::default()))),
        Rc::new(Acc(RefCell::new(tower_acc::Aimd::default()))),
        Rc::new(Resilience(resilience::Vegas::builder().build().expect("its defaults"))),
        Rc::new(Resilience(resilience::Gradient2::builder().build().expect("its defaults"))),
    ]
}

fn columns(trial: &Trial) -> Vec<Figures> {
    let ours = [
        through(trial, || with_priorities_and_tenants(ConcurrencyLayer::adaptive())),
        figures(trial, &play(&trial.scene, || (Identity::new(), Box::new(|| None)))),
        best_fixed(trial),
    ];
    let theirs = peers().map(|peer| {
        let layer = layer_fn(|inner| Limited::new(inner, Rc::clone(&peer)));
        figures(trial, &play(&trial.scene, || (layer, Box::new(|| None))))
    });
    ours.into_iter().chain(theirs).collect()
}

fn main() {
    println!(
        "\n| scene | mark | {} |\n|---|---|{}",
        COLUMNS.join(" | "),
        "---|".repeat(COLUMNS.len())
    );
    let groups = [
        scenes::overloads(),
        scenes::false_alarms(),
        scenes::shares(),
        scenes::oddities(),
        mixed::harmless(),
        mixed::ranked_or_pausing(),
        mixed::disguised(),
    ];
    let (trials, mut passed) = (groups.into_iter().flatten(), [0; COLUMNS.len()]);
    let mut count = 0;
    for trial in trials {
        let columns = columns(&trial);
        for (index, mark) in trial.marks.iter().enumerate() {
            let cell = |figures: &Figures| match figures[index] {
                (figure, _) if figure.is_nan() => "none served".into(),
                (figure, true) => format!("**{figure:.3}**"),
                (figure, false) => format!("{figure:.3}"),
            };
            let cells: Vec<_> = columns.iter().map(cell).collect();
            println!(
                "| {} | {mark} | {} |",
                if index == 0 { trial.name } else { "" },
                cells.join(" | ")
            );
        }
        for (passed, figures) in passed.iter_mut().zip(&columns) {
            *passed += usize::from(figures.iter().all(|(_, is_met)| *is_met));
        }
        count += 1;
    }
    println!("| scenes passed | of {count} | {} |", passed.map(|it| it.to_string()).join(" | "));
}
