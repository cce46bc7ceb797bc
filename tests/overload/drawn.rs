//! Services drawn at random, so that the limit is not judged on our own picture of traffic alone.

use std::ops::Range;

use fastrand::Rng;
use tower::layer::util::Identity;
use tower_weir::ConcurrencyLayer;

use crate::{
    marks::{Bound, Mark},
    mixed::{during, hang_ups, lingerers, pauses, unavailable},
    scene::{Crowd, Scene, always, crowd},
    simulation::{Outcome, play},
};

const SECONDS: usize = 120;
const FLOOD: Range<usize> = 50..80;

/// The law was tuned on seeds below this.
const FIRST_SEED: u64 = 10_000;

/// What is lost is a share of the ordinary requests.
#[derive(Debug)]
pub struct Figures {
    pub lost: f64,
    /// From the flood's first moment to its last, as a share of the workers' time.
    pub goodput: f64,
    pub lost_after: f64,
}

impl Figures {
    pub fn of(scene: &Scene) -> Self {
        let flooded = flooded(scene);
        let [calm, flood] = [scene, &flooded]
            .map(|it| play(it, || (ConcurrencyLayer::adaptive(), Box::new(|| None))));
        let goodput = Mark { seconds: FLOOD, crowd: None, bound: Bound::Work(0.0) };
        Self {
            lost: lost(scene, &calm, 0),
            goodput: goodput.measure(&flooded, &flood).0,
            lost_after: lost(&flooded, &flood, FLOOD.end + 10),
        }
    }
}

fn lost(scene: &Scene, outcome: &Outcome, from: usize) -> f64 {
    let mark = Mark { seconds: from..SECONDS, crowd: Some(0), bound: Bound::Lost(0.0) };
    mark.measure(scene, outcome).0
}

/// Those that lose nothing with no limit.
pub fn healthy() -> impl Iterator<Item = Scene> {
    let unlimited = |scene: &Scene| play(scene, || (Identity::new(), Box::new(|| None)));
    (FIRST_SEED..).map(draw).filter(move |scene| lost(scene, &unlimited(scene), 0) == 0.0)
}

/// With two to five times its capacity on top.
fn flooded(scene: &Scene) -> Scene {
    let times = spread(&mut Rng::with_seed(!scene.seed), 2.0..5.0);
    let seconds = FLOOD.start as f64..FLOOD.end as f64;
    let mut scene = scene.clone();
    scene.crowds.push(crowd(during(seconds, times * scene.capacity_at(0.0))));
    scene
}

fn draw(seed: u64) -> Scene {
    let rng = &mut Rng::with_seed(seed);
    let (workers, service) = (spread(rng, 4.0..64.0).round(), spread(rng, 0.01..0.3));
    let capacity = workers / service;
    let arrivals = always((0.05 + 0.55 * rng.f64()) * capacity);
    let clump = rng.bool().then(|| spread(rng, 2.0..200.0));
    let mut crowds = vec![Crowd { clump, ..crowd(arrivals) }];
    crowds.extend((0..rng.usize(..=3)).map(|_| odd_crowd(rng, capacity)));
    // With less, the slower services would all lose some of their own longest jobs.
    let patience = (8.0 * service).max(1.0);
    Scene { crowds, patience, seed, ..Scene::new(SECONDS, workers, service, always(0.0)) }
}

fn odd_crowd(rng: &mut Rng, capacity: f64) -> Crowd {
    let comes = (100.0 * rng.f64() - 20.0).max(0.0);
    let stay = comes..comes + spread(rng, 10.0..120.0);
    let (kind, seconds) = (rng.u8(..7), spread(rng, 10.0..60.0));
    let mut so_many = |range| during(stay.clone(), spread(rng, range));
    match kind {
        0 => lingerers(so_many(10.0..500.0), seconds),
        1 => lingerers(so_many(10.0..100.0), 60.0),
        2 => pauses(so_many(1.0..20.0), seconds),
        3 => pauses(so_many(5.0..60.0), 2.0),
        4 => hang_ups(so_many(10.0..100.0)),
        5 => unavailable(so_many(0.05 * capacity..0.5 * capacity)),
        _ => pauses(so_many(0.05 * capacity..0.5 * capacity), 0.001),
    }
}

/// As likely to be in any tenfold part of `range` as in another.
fn spread(rng: &mut Rng, range: Range<f64>) -> f64 {
    range.start * (range.end / range.start).powf(rng.f64())
}
