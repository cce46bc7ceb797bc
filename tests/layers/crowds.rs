//! Callers on paused time, for the tests of waiting in line.

use std::time::Duration;

use axum::Router;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep_until, timeout},
};
use tower_weir::{OnFailure, Quota, RateLimitLayer, RateLimiter, Rule};

use crate::{
    remote::Remote,
    support::{app, by_user, from_user, ms, send},
};

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn quota(text: &str) -> Quota {
    text.parse().unwrap()
}

/// It has no fallback to hide a fault behind.
pub fn node(remote: &Remote, text: &str) -> RateLimiter {
    remote.node(text).on_failure(OnFailure::Refuse).build()
}

pub fn on_each_backend(text: &str) -> [(&'static str, RateLimiter); 2] {
    [("local", RateLimiter::new("api", quota(text))), ("remote", node(&Remote::default(), text))]
}

/// A layer whose requests say what they cost.
pub fn priced(limiter: &RateLimiter) -> RateLimitLayer {
    let rule = Rule::new(limiter, by_user);
    RateLimitLayer::all([rule.cost(|req| req.headers["cost"].to_str().unwrap().parse().unwrap())])
}

/// A way to wait for a turn of "alice".
#[derive(Clone)]
pub enum Door {
    Direct(RateLimiter),
    Layer(Router),
}

impl Door {
    /// Each way on each backend, with a count of its own.
    pub fn all(text: &str) -> Vec<(String, RateLimiter, Self)> {
        let direct = on_each_backend(text).map(|(backend, limiter)| {
            (format!("{text}, {backend}, direct"), limiter.clone(), Self::Direct(limiter))
        });
        let layered = on_each_backend(text).map(|(backend, limiter)| {
            let door = Self::Layer(app(priced(&limiter).wait()));
            (format!("{text}, {backend}, in a layer"), limiter, door)
        });
        direct.into_iter().chain(layered).collect()
    }

    pub async fn admits(&self, cost: u64) -> bool {
        match self {
            Self::Direct(limiter) => limiter.acquire_many("alice", cost).await.is_ok(),
            Self::Layer(app) => {
                send(app, from_user("alice").header("cost", cost)).await.status == 200
            }
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Pass {
    /// Callers count from 0, in the order that they came.
    pub caller: usize,
    pub cost: u64,
    pub at: Duration,
}

/// Callers who are on their way, or waiting.
pub struct Crowd {
    start: Instant,
    callers: JoinSet<Option<Pass>>,
}

impl Crowd {
    /// Each arrival is a time and a cost. The doors are taken in turn, and a caller gives up
    /// after `patience`.
    pub fn arrives(
        doors: &[Door],
        arrivals: impl IntoIterator<Item = (Duration, u64)>,
        patience: Duration,
    ) -> Self {
        let (start, mut callers) = (Instant::now(), JoinSet::new());
        for (caller, (arrives, cost)) in arrivals.into_iter().enumerate() {
            let door = doors[caller % doors.len()].clone();
            callers.spawn(async move {
                sleep_until(start + arrives).await;
                let is_admitted = timeout(patience, door.admits(cost)).await == Ok(true);
                is_admitted.then(|| Pass { caller, cost, at: start.elapsed() })
            });
        }
        Self { start, callers }
    }

    /// They come a millisecond apart, which fixes their order, and wait for an hour.
    pub fn lines_up(door: &Door, count: u64) -> Self {
        Self::arrives(std::slice::from_ref(door), (0..count).map(|at| (ms(at), 1)), secs(3_600))
    }

    pub async fn until(&self, time: Duration) {
        sleep_until(self.start + time).await;
    }

    /// The earliest first.
    pub async fn passes(self) -> Vec<Pass> {
        let mut passes: Vec<_> = self.callers.join_all().await.into_iter().flatten().collect();
        passes.sort_by_key(|pass| (pass.at, pass.caller));
        passes
    }
}

/// The tokens that went in these milliseconds.
pub fn spent(passes: &[Pass], millis: std::ops::Range<u64>) -> u64 {
    let stretch = ms(millis.start)..ms(millis.end);
    passes.iter().filter(|pass| stretch.contains(&pass.at)).map(|pass| pass.cost).sum()
}

/// No stretch holds more than the burst and what grew back in it. Timers round up to a millisecond.
#[track_caller]
pub fn assert_keeps_to_a_bucket(passes: &[Pass], per_second: u64, burst: u64, case: &str) {
    for (index, first) in passes.iter().enumerate() {
        let mut tokens = 0;
        for last in &passes[index..] {
            tokens += last.cost;
            let grown = (last.at - first.at + ms(1)).as_millis() as u64 * per_second / 1_000;
            assert!(tokens <= burst + grown, "{case}: {tokens} from {first:?} to {last:?}");
        }
    }
}

/// For a hundred jobs of a second under 10,000 a minute, each estimated at 1,000 and settled at 100.
#[track_caller]
pub fn assert_jobs_fit_and_take_about_a_minute(
    mut starts: Vec<Duration>,
    algorithm: &str,
    backend: &str,
) {
    starts.sort();
    assert!(starts.len() == 100 && starts[99] <= secs(70), "{algorithm} {backend}: {starts:?}");
    for (index, &now) in starts.iter().enumerate().filter(|(_, now)| **now < secs(60)) {
        let cost = |&start: &Duration| if start + secs(1) <= now { 100 } else { 1_000 };
        let charged: u64 = starts[..=index].iter().map(cost).sum();
        let grown = if algorithm.is_empty() { now.as_millis() as u64 / 6 + 1 } else { 0 };
        assert!(charged <= 10_000 + grown, "{algorithm} {backend}: {charged} at {now:?}");
    }
}
