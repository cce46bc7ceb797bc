//! `GET /overload`: one scene with no limit, a fixed one and the adaptive one. The library's own
//! layer decides, on paused time.

#[expect(dead_code, reason = "only the tests have routes that take no worker")]
mod scene;
mod simulation;
mod visitors;
mod workers;

use std::{ops::RangeInclusive, time::Duration};

use axum::{
    Json, Router,
    extract::{Query, State, rejection::QueryRejection},
    routing::get,
};
use futures_util::FutureExt;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tower::layer::util::Identity;
use tower_weir::{ConcurrencyLayer, ConcurrencyLimiter};

use self::{
    scene::{Scene, always},
    simulation::{Gate, Outcome, play},
};
use crate::answer::Answer;

/// With the next three, it bounds an answer to some 150,000 simulated requests.
const LOADS: RangeInclusive<f64> = 0.5..=5.0;
const SECONDS: usize = 60;
const WORKERS: f64 = 16.0;
const SERVICE: f64 = 0.1;

/// A good choice for those workers.
const FIXED_LIMIT: usize = 20;

#[derive(Deserialize)]
struct Question {
    scene: Kind,
    /// As a multiple of what the first workers can do.
    load: f64,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Flood,
    Shrink,
    Grow,
}

/// Each has a figure for each second.
#[derive(Serialize)]
struct Run {
    name: String,
    goodput: Vec<f64>,
    /// In milliseconds. `None` if nobody was served.
    latency: Vec<Option<f64>>,
    limit: Vec<Option<usize>>,
    /// Over the whole scene.
    served: f64,
    refused: f64,
    late: f64,
    mean_latency: Option<f64>,
}

pub fn routes() -> Router {
    // One at a time, so that they take one core at most.
    let turns = ConcurrencyLimiter::builder("overload", 1).max_waiters(4).build();
    Router::new().route("/overload", get(overload)).with_state(turns)
}

async fn overload(
    State(turns): State<ConcurrencyLimiter>,
    question: Result<Query<Question>, QueryRejection>,
) -> Result<Json<Value>, Answer> {
    let Query(Question { scene, load }) =
        question.map_err(|error| Answer::bad_request(error.body_text()))?;
    if !LOADS.contains(&load) {
        return Err(Answer::bad_request(format!("cannot play a load of {load}; use 0.5 to 5")));
    }
    let turn = turns.acquire_within("", Duration::from_secs(30)).await;
    let turn =
        turn.map_err(|_| Answer::unavailable("overload_busy", "Too many scenes are playing."))?;
    let playing = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        // The made-up requests stay out of the sale's metrics.
        metrics::with_local_recorder(&metrics::NoopRecorder, || compare(&scene.under(load)))
    });
    let failed = |error| Answer::new(StatusCode::INTERNAL_SERVER_ERROR, "failed", error);
    playing.await.map(Json).map_err(failed)
}

impl Kind {
    fn under(self, load: f64) -> Scene {
        let (usual, asked) = (0.7 * WORKERS / SERVICE, load * WORKERS / SERVICE);
        let scene = Scene::new(SECONDS, WORKERS, SERVICE, always(asked));
        let for_a_while = |workers| always(WORKERS).then(20.0, workers).then(45.0, WORKERS);
        let mut scene = match self {
            Self::Flood => {
                let arrivals = always(usual).then(15.0, asked).then(45.0, usual);
                Scene::new(SECONDS, WORKERS, SERVICE, arrivals)
            }
            Self::Shrink => Scene { workers: for_a_while(WORKERS / 4.0), ..scene },
            Self::Grow => Scene { workers: for_a_while(WORKERS * 3.0), ..scene },
        };
        // So that every run meets the same crowd.
        scene.crowds[0].seed = Some(1);
        scene
    }
}

fn gate(limiter: ConcurrencyLimiter) -> Gate<ConcurrencyLayer> {
    (ConcurrencyLayer::global(&limiter), Box::new(move || limiter.limit().now_or_never()?.ok()))
}

fn compare(scene: &Scene) -> Value {
    let fixed = || gate(ConcurrencyLimiter::new("fixed", FIXED_LIMIT));
    let adaptive = || gate(ConcurrencyLimiter::adaptive("adaptive").build());
    let seconds = || (0..SECONDS).map(|second| second as f64);
    json!({
        "capacity": seconds().map(|time| scene.capacity_at(time)).collect::<Vec<_>>(),
        "workers": seconds().map(|time| scene.workers_at(time)).collect::<Vec<_>>(),
        "runs": [
            run("No limit".into(), play(scene, || (Identity::new(), Box::new(|| None)))),
            run(format!("Fixed at {FIXED_LIMIT}"), play(scene, fixed)),
            run("Adaptive".into(), play(scene, adaptive)),
        ],
    })
}

fn run(name: String, Outcome { tallies, limits }: Outcome) -> Run {
    let seconds = || tallies[0].iter();
    let (served, refused) =
        (seconds().map(|it| it.served).sum(), seconds().map(|it| it.refused).sum());
    Run {
        name,
        goodput: seconds().map(|it| it.served).collect(),
        latency: seconds()
            .map(|it| (it.served > 0.0).then(|| 1e3 * it.latency / it.served))
            .collect(),
        mean_latency: (served > 0.0)
            .then(|| 1e3 * seconds().map(|it| it.latency).sum::<f64>() / served),
        limit: limits,
        served,
        refused,
        late: seconds().map(|it| it.attempts).sum::<f64>() - served - refused,
    }
}
