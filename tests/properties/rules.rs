//! Several rules in one layer, judged by the moments at which requests go.

use std::{convert::Infallible, future::poll_fn, pin::pin, time::Duration};

use fastrand::Rng;
use futures_util::future::join_all;
use http::{Request, Response};
use tokio::time::{Instant, sleep};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Head, LocalBackend, Rate, RateLimitLayer, RateLimiter, Rule};

use crate::history::{Algorithm, Plan};

const KEYS: u8 = 2;

/// tokio's timers fire on whole milliseconds.
const TIMER: Duration = Duration::from_millis(1);

#[derive(Clone, Debug)]
struct Asked {
    comes: Duration,
    /// A key and a cost for each rule.
    claims: Vec<(u8, u64)>,
}

#[derive(Debug)]
struct Answered {
    asked: Asked,
    passed: bool,
    /// When its first wait ended, or when it came.
    first_turn: Duration,
    at: Duration,
    waits: usize,
}

struct Scene {
    plans: Vec<Plan>,
    longest_wait: Option<Duration>,
    requests: Vec<Asked>,
}

fn any_plan(rng: &mut Rng) -> Plan {
    let period = Duration::from_millis([300, 1_000, 2_500][rng.usize(..3)]);
    let algorithm = match rng.u8(..8) {
        0 => Algorithm::Bucket { burst: rng.u64(1..5), queue: None },
        1 | 2 => Algorithm::Bucket { burst: rng.u64(1..3), queue: Some(rng.u64(..12)) },
        3 => Algorithm::PayLater,
        4 => Algorithm::WarmUp(period),
        5 => Algorithm::Fixed,
        _ => Algorithm::Sliding,
    };
    Plan { rate: Rate::new(rng.u64(2..12), period), algorithm }
}

fn any_scene(seed: u64) -> Scene {
    let rng = &mut Rng::with_seed(seed);
    let plans: Vec<_> = (0..rng.usize(2..5)).map(|_| any_plan(rng)).collect();
    let longest_wait =
        [None, Some(Duration::MAX), Some(Duration::from_millis(rng.u64(..4_000)))][rng.usize(..3)];
    let mut comes = Duration::ZERO;
    let request = |_| {
        comes += Duration::from_millis([0, 0, 40, 400][rng.usize(..4)]);
        let claim = |_| (rng.u8(..KEYS), [1, 1, 1, 1, 2, 9][rng.usize(..6)]);
        Asked { comes, claims: plans.iter().map(claim).collect() }
    };
    Scene { requests: (0..60).map(request).collect(), plans, longest_wait }
}

async fn play(scene: &Scene, backend: &LocalBackend) -> Vec<Answered> {
    let rule = |(index, plan): (usize, &Plan)| {
        let limiter = RateLimiter::builder(format!("{index}"), plan.quota());
        let claim = move |req: &mut Head| req.extensions.get::<Asked>().unwrap().claims[index];
        Rule::new(limiter.backend(backend.clone()).build(), move |req| Some(claim(req).0))
            .cost(move |req| claim(req).1)
    };
    let layer = RateLimitLayer::all(scene.plans.iter().enumerate().map(rule));
    let layer = scene.longest_wait.into_iter().fold(layer, RateLimitLayer::wait_up_to);
    let service = layer.layer(service_fn(async |_| Ok::<_, Infallible>(Response::new(()))));
    let start = Instant::now();
    let send = |asked: &Asked| {
        let (service, asked) = (service.clone(), asked.clone());
        // A task each, so that a request is polled only when one of its own waits ends.
        tokio::spawn(async move {
            sleep(asked.comes).await;
            let request = Request::builder().extension(asked.clone()).body(()).unwrap();
            let (mut call, mut polls) = (pin!(service.oneshot(request)), Vec::new());
            let response = poll_fn(|cx| {
                polls.push(start.elapsed());
                call.as_mut().poll(cx)
            });
            let passed = response.await.unwrap().status() == 200;
            let (waits, at) = (polls.len() - 1, start.elapsed());
            Answered { asked, passed, first_turn: polls[waits.min(1)], at, waits }
        })
    };
    join_all(scene.requests.iter().map(send)).await.into_iter().map(Result::unwrap).collect()
}

/// The bound of docs/guarantees.md over `length`, where no request costs more than `largest`.
fn bound(plan: Plan, length: Duration, largest: u64) -> u64 {
    let (count, period) = (plan.rate.count(), plan.rate.period().as_nanos());
    let earned = |time: Duration| (u128::from(count) * time.as_nanos() / period) as u64;
    let periods = (length.as_nanos() / period) as u64;
    match plan.algorithm {
        Algorithm::Bucket { burst, .. } => burst.max(largest) + earned(length),
        Algorithm::PayLater => largest + earned(length + Duration::from_secs(1)),
        Algorithm::WarmUp(_) => largest + earned(length),
        Algorithm::Fixed | Algorithm::Calendar { .. } => count * (periods + 2),
        Algorithm::Sliding => count * (periods + 1),
    }
}

/// A stretch reaches back to the first turn of a request that had to wait again, and no further.
fn within_bound(rule: usize, plan: Plan, key: u8, answers: &[Answered]) -> Result<(), String> {
    let mut gone: Vec<_> =
        answers.iter().filter(|it| it.passed && it.asked.claims[rule].0 == key).collect();
    gone.sort_by_key(|answer| answer.at);
    for first in 0..gone.len() {
        let (mut cost, mut largest, mut since) = (0, 0, Duration::MAX);
        for answer in &gone[first..] {
            let own = answer.asked.claims[rule].1;
            let timer = if answer.waits > 0 { TIMER } else { Duration::ZERO };
            since = since.min(answer.first_turn.saturating_sub(timer));
            (cost, largest) = (cost + own, largest.max(own));
            let (length, quota) = (answer.at - since, plan.quota());
            let most = bound(plan, length, largest);
            ensure!(cost <= most, "{cost} went within {length:?} under {quota}, not {most}");
        }
    }
    Ok(())
}

fn judge(scene: &Scene, answers: &[Answered]) -> Result<(), String> {
    for answer in answers {
        let longest = scene.longest_wait.unwrap_or(Duration::MAX).saturating_add(TIMER);
        ensure!(answer.at - answer.asked.comes <= longest, "{answer:?} waited too long");
        ensure!(answer.waits <= scene.plans.len(), "{answer:?} waited twice for one rule");
    }
    for (rule, plan) in scene.plans.iter().enumerate() {
        (0..KEYS).try_for_each(|key| within_bound(rule, *plan, key, answers))?;
    }
    Ok(())
}

async fn check(max_keys: impl Fn(&Scene) -> usize) {
    let (mut once, mut again, mut refused_late) = (0, 0, 0);
    for seed in crate::seeds() {
        let scene = any_scene(seed);
        let backend = LocalBackend::builder().max_keys(max_keys(&scene)).build();
        let answers = play(&scene, &backend).await;
        if let Err(failure) = judge(&scene, &answers) {
            panic!("seed {seed}: {failure}");
        }
        assert_eq!(backend.evictions(), 0, "seed {seed}");
        once += answers.iter().filter(|it| it.passed && it.waits == 1).count();
        again += answers.iter().filter(|it| it.passed && it.waits > 1).count();
        refused_late += answers.iter().filter(|it| !it.passed && it.waits > 0).count();
    }
    let seen = [once, again, refused_late];
    assert!(seen.iter().all(|count| *count as u64 > crate::seeds().end), "too tame: {seen:?}");
}

#[tokio::test(start_paused = true)]
async fn every_rule_keeps_its_bound_over_the_moments_at_which_requests_go() {
    check(|_| 10_000).await;
}

#[tokio::test(start_paused = true)]
async fn that_holds_too_in_a_table_with_room_for_the_coarsest_logs_only() {
    let weight = |plan: &Plan| if plan.algorithm == Algorithm::Sliding { 3 } else { 1 };
    check(|scene| usize::from(KEYS) * scene.plans.iter().map(weight).sum::<usize>()).await;
}
