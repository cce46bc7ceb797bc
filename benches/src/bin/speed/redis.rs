//! Decisions through Redis, beside the usual way: one script call each, on one multiplexed
//! connection.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use redis::{IntoConnectionInfo, aio::MultiplexedConnection, io::tcp::TcpSettings};
use tokio::{runtime::Runtime, task::coop::consume_budget};
use tower_weir::{OnFailure, Rate, RateLimiter, Reason, redis::RedisBackend};
use tower_weir_benches::{
    table::{Series, Target, interleave, row},
    user,
};

use crate::redis_server::RedisServer;

const ROUNDS: usize = 9;
const ROUND: Duration = Duration::from_millis(600);
const PEER: &str = "a script call each";

/// The leanest token bucket there is: one number for each key, on Redis's clock.
const PEER_SCRIPT: &str = "
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local gap, burst = tonumber(ARGV[1]), tonumber(ARGV[2])
local full_at = math.max(tonumber(redis.call('GET', KEYS[1])) or now, now) + gap
local wait = full_at - now - gap * burst
if wait > 0 then return wait end
redis.call('SET', KEYS[1], full_at, 'PX', math.ceil((full_at - now) / 1000))
return 0";

#[derive(Clone, Copy)]
struct Load {
    callers: usize,
    keys: usize,
    /// Between tokens.
    gap: Duration,
    burst: u64,
}

trait Contender: Clone + Send + 'static {
    fn admits(&mut self, key: &str) -> impl Future<Output = bool> + Send;
}

impl Contender for RateLimiter {
    async fn admits(&mut self, key: &str) -> bool {
        let decision = self.try_acquire(key).await;
        decision.inspect_err(|refusal| assert_eq!(refusal.reason(), Reason::OverQuota)).is_ok()
    }
}

#[derive(Clone)]
struct Peer(MultiplexedConnection, Arc<redis::Script>, Load);

impl Contender for Peer {
    async fn admits(&mut self, key: &str) -> bool {
        let Self(connection, script, load) = self;
        let mut call = script.key(key);
        call.arg(load.gap.as_micros() as u64).arg(load.burst);
        call.invoke_async::<u64>(connection).await.expect("Redis answers") == 0
    }
}

#[derive(Default)]
struct Tally {
    decided: u64,
    admitted: u64,
    /// Those that had to wait for an answer, which all that reach Redis do.
    waited: u64,
}

struct Measured {
    thousands_a_second: f64,
    share_to_redis: f64,
    redis_micros_each: f64,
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

fn measure(
    runtime: &Runtime,
    server: &RedisServer,
    contender: &impl Contender,
    load: Load,
) -> Measured {
    let (stop, keys) =
        (Arc::<AtomicBool>::default(), (0..load.keys).map(user).collect::<Arc<[_]>>());
    let (used_before, started) = (processor_seconds(server), Instant::now());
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
    assert!(if load.burst == 1 { admitted <= 1.0 } else { admitted == decided });
    Measured {
        thousands_a_second: decided / elapsed.as_secs_f64() / 1e3,
        share_to_redis: total(|tally| tally.waited) / decided,
        redis_micros_each: (processor_seconds(server) - used_before) * 1e6 / decided,
    }
}

pub fn run() {
    let runtime = Runtime::new().expect("a runtime");
    let roomy = Load { callers: 256, keys: 1, gap: Duration::from_secs(1), burst: 100_000_000 };
    for (work, load, least) in [
        ("Redis, 256 callers, 10,000 keys", Load { keys: 10_000, ..roomy }, 2.0),
        ("Redis, 256 callers, one hot key", roomy, 8.0),
        (
            "Redis, a flood on one spent key",
            Load { gap: Duration::from_secs(3_600), burst: 1, ..roomy },
            30.0,
        ),
        ("Redis, one caller", Load { callers: 1, ..roomy }, 0.9),
    ] {
        let server = RedisServer::start();
        let limiter = RateLimiter::builder("bench", Rate::new(1, load.gap).burst(load.burst))
            .backend(RedisBackend::new(server.url()).expect("a URL"))
            .on_failure(OnFailure::Refuse)
            .build();
        let info = server.url().into_connection_info().expect("a URL");
        let client =
            redis::Client::open(info.set_tcp_settings(TcpSettings::default().set_nodelay(true)));
        let connection =
            runtime.block_on(client.expect("a client").get_multiplexed_async_connection());
        let peer = Peer(
            connection.expect("a connection"),
            Arc::new(redis::Script::new(PEER_SCRIPT)),
            load,
        );

        let (mut our_rounds, mut their_rounds) = (Vec::new(), Vec::new());
        let keep = |rounds: &mut Vec<Measured>, measured: Measured| {
            rounds.push_mut(measured).thousands_a_second
        };
        let [ours, theirs] = interleave(
            ROUNDS,
            [
                &mut || keep(&mut our_rounds, measure(&runtime, &server, &limiter, load)),
                &mut || keep(&mut their_rounds, measure(&runtime, &server, &peer, load)),
            ],
        );
        row(work, "k/s", &ours, PEER, &theirs, Target::AtLeast(least));

        let detail = |what: &str, unit: &str, figure: fn(&Measured) -> f64, target: Target| {
            let [ours, theirs] = [&our_rounds, &their_rounds]
                .map(|rounds| Series(rounds[1..].iter().map(figure).collect()));
            row(what, unit, &ours, PEER, &theirs, target);
        };
        if load.burst == 1 {
            detail(
                "… requests that reach Redis",
                "%",
                |round| round.share_to_redis * 100.0,
                Target::AtMost(0.01),
            );
        } else {
            detail(
                "… Redis's processor time for each",
                "µs",
                |round| round.redis_micros_each,
                Target::None,
            );
        }
    }
}
