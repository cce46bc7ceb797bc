//! Callers that ask as fast as they can, for one round.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use tokio::{runtime::Runtime, task::coop::consume_budget};
use tower_weir_benches::user;

use super::contenders::Contender;
use crate::redis_server::RedisServer;

const ROUND: Duration = Duration::from_millis(600);

#[derive(Clone, Copy)]
pub struct Load {
    pub callers: usize,
    pub keys: usize,
    /// One passes at most. Otherwise all do.
    pub is_flood: bool,
}

#[derive(Default)]
struct Tally {
    decided: u64,
    admitted: u64,
    /// Those that had to wait for an answer, which all that reach Redis do.
    waited: u64,
}

pub struct Measured {
    pub thousands_a_second: f64,
    pub share_to_redis: f64,
    pub redis_micros_each: f64,
}

async fn call_until(
    stop: Arc<AtomicBool>,
    mut contender: impl Contender,
    keys: Arc<[String]>,
) -> Tally {
    let mut tally = Tally::default();
    while !stop.load(Relaxed) {
        let mut decision = pin!(contender.admits(&keys[fastrand::usize(..keys.len())]));
        let mut polls = 0;
        let counted = poll_fn(|cx| {
            polls += 1;
            decision.as_mut().poll(cx)
        });
        tally.admitted += u64::from(counted.await);
        (tally.decided, tally.waited) = (tally.decided + 1, tally.waited + u64::from(polls > 1));
        // A caller that never has to wait would keep the others from running.
        consume_budget().await;
    }
    tally
}

fn processor_seconds(server: &RedisServer) -> f64 {
    let info = server.cli(&["INFO", "cpu"]);
    let used = info.lines().filter_map(|line| {
        line.strip_prefix("used_cpu_sys:").or(line.strip_prefix("used_cpu_user:"))
    });
    used.map(|seconds| seconds.trim().parse::<f64>().expect("a number")).sum()
}

pub fn measure(
    runtime: &Runtime,
    servers: &[RedisServer],
    contender: &impl Contender,
    load: Load,
) -> Measured {
    let (stop, keys) =
        (Arc::<AtomicBool>::default(), (0..load.keys).map(user).collect::<Arc<[_]>>());
    let used = || servers.iter().map(processor_seconds).sum::<f64>();
    let (used_before, started) = (used(), Instant::now());
    let caller =
        |_| runtime.spawn(call_until(Arc::clone(&stop), contender.clone(), Arc::clone(&keys)));
    let callers: Vec<_> = (0..load.callers).map(caller).collect();
    std::thread::sleep(ROUND);
    stop.store(true, Relaxed);
    let tallies: Vec<_> =
        callers.into_iter().map(|caller| runtime.block_on(caller).expect("it ran")).collect();
    let elapsed = started.elapsed();
    let total = |count: fn(&Tally) -> u64| tallies.iter().map(count).sum::<u64>() as f64;
    let (decided, admitted) = (total(|tally| tally.decided), total(|tally| tally.admitted));
    assert!(if load.is_flood { admitted <= 1.0 } else { admitted == decided });
    Measured {
        thousands_a_second: decided / elapsed.as_secs_f64() / 1e3,
        share_to_redis: total(|tally| tally.waited) / decided,
        redis_micros_each: (used() - used_before) * 1e6 / decided,
    }
}
