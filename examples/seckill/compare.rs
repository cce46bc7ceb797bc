//! `GET /compare`: what each algorithm does with the same arrivals. The library decides, on a time
//! that is set by hand, so an hour takes no longer than a second.

use std::time::Duration;

use axum::{
    Json, Router,
    extract::{Query, rejection::QueryRejection},
    routing::get,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tower_weir::{
    Quota, Rate,
    backend::{State, Verdict},
};

use crate::answer::Answer;

const MAX_COUNT: u64 = 100;
const PERIODS: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_secs(24 * 60 * 60);

#[derive(Deserialize)]
struct Question {
    quota: String,
    arrivals: Arrivals,
    /// Whether callers wait up to one period, as under `wait_up_to`.
    #[serde(default)]
    wait: bool,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Arrivals {
    Spike,
    Steady,
    Edge,
}

#[derive(Serialize)]
struct Row {
    name: &'static str,
    quota: String,
    /// For each arrival, the second at which it goes on, or `null` if it is refused.
    goes: Vec<Option<f64>>,
    /// The most that go on within any one period.
    peak: usize,
}

pub fn routes() -> Router {
    Router::new().route("/compare", get(compare))
}

async fn compare(question: Result<Query<Question>, QueryRejection>) -> Result<Json<Value>, Answer> {
    let Query(question) = question.map_err(|error| Answer::bad_request(error.body_text()))?;
    let chosen: Quota = question.quota.parse()?;
    let rate = chosen.rate();
    if !(1..=MAX_COUNT).contains(&rate.count()) || !PERIODS.contains(&rate.period()) {
        return Err(Answer::bad_request(format!(
            "cannot draw \"{rate}\"; use a count of 1 to {MAX_COUNT} and a period of 1 ms to 1 day"
        )));
    }
    let mut quotas = algorithms(rate);
    if quotas.iter().all(|(_, quota)| *quota != chosen) {
        quotas.insert(0, ("Your quota", chosen));
    }
    let arrivals = question.arrivals.times(rate);
    let row = |(name, quota)| replay(name, quota, &arrivals, question.wait);
    Ok(Json(json!({
        "period": rate.period().as_secs_f64(),
        "arrivals": arrivals.iter().map(Duration::as_secs_f64).collect::<Vec<_>>(),
        "rows": quotas.into_iter().map(row).collect::<Vec<_>>(),
    })))
}

fn algorithms(rate: Rate) -> Vec<(&'static str, Quota)> {
    let half = rate.count().div_ceil(2);
    vec![
        ("Token bucket", rate.into()),
        ("Leaky bucket", rate.queue(rate.count())),
        ("Burst, then queue", rate.burst_then_queue(half, half)),
        ("Pay later", rate.pay_later()),
        ("Warm-up", rate.warm_up(rate.period())),
        ("Fixed window", rate.fixed_window()),
        ("Calendar window", rate.calendar_window()),
        ("Sliding window", rate.sliding_window()),
    ]
}

impl Arrivals {
    /// Since the start of a calendar period.
    fn times(self, rate: Rate) -> Vec<Duration> {
        let count = rate.count() as u32;
        // How many arrive, evenly spaced, from when to when, in hundredths of a period.
        let stretches = match self {
            Self::Spike => vec![(3 * count, 60, 120), (count.div_ceil(2), 150, 280)],
            Self::Steady => vec![(6 * count, 0, 300)],
            Self::Edge => vec![(1, 0, 0), (count, 70, 95), (count, 105, 130)],
        };
        let spread = |(number, from, to): (u32, u32, u32)| {
            let (start, length) = (rate.period() * from / 100, rate.period() * (to - from) / 100);
            (0..number).map(move |index| start + length * index / number)
        };
        stretches.into_iter().flat_map(spread).collect()
    }
}

fn replay(name: &'static str, quota: Quota, arrivals: &[Duration], callers_wait: bool) -> Row {
    let (text, period) = (quota.to_string(), quota.rate().period());
    let longest_wait = match callers_wait {
        true => period,
        // As in a layer, which waits only in a quota's own queue unless it is told to.
        false if text.contains("queue=") => Duration::MAX,
        false => Duration::ZERO,
    };
    let mut state = State::new();
    let decide = |&now: &Duration| match quota.step(&mut state, now, 1, longest_wait) {
        Verdict::Go(wait) => Some(now + wait),
        _ => None,
    };
    let goes: Vec<_> = arrivals.iter().map(decide).collect();
    let admitted = || goes.iter().flatten();
    let within_a_period =
        |&start: &Duration| admitted().filter(|&go| (start..start + period).contains(go)).count();
    let peak = admitted().map(within_a_period).max().unwrap_or(0);
    let goes = goes.iter().map(|go| go.as_ref().map(Duration::as_secs_f64)).collect();
    Row { name, quota: text, goes, peak }
}
