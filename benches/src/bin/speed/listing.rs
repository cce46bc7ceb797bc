//! Listing the special keys among a million counters in Redis.

use std::{
    env, fs,
    process::Command,
    time::{Duration, Instant},
};

use tower_weir::{Quota, RateLimiter, redis::RedisBackend};
use tower_weir_benches::table::{Target, lone_row};

use crate::redis_server::RedisServer;

pub const ALONE: &str = "listing-alone";

const SPECIAL: usize = 1_000;

/// Each is a month's count, which is the worst case: its value has to be read.
const FILL: &str = "local count = redis.call('GET', 'weir:1:rate:{api:first}:more') \
    for key = 1, 1000000 do redis.call('SET', 'weir:1:rate:{api:user-' .. key .. '}:more', count) end";

fn kibibytes(field: &str) -> f64 {
    let status = fs::read_to_string("/proc/self/status").expect("this needs Linux");
    let line = status.lines().find_map(|line| line.strip_prefix(field)).expect("the field");
    line.trim_end_matches("kB").trim().parse().expect("a number")
}

/// In a process of its own, so that it does not start with memory that another group has freed.
pub fn run() {
    let program = env::current_exe().expect("this program's path");
    assert!(Command::new(program).arg(ALONE).status().expect("it runs").success());
}

#[tokio::main(flavor = "current_thread")]
pub async fn alone() {
    let server = RedisServer::start();
    let limiter = RateLimiter::builder("api", Quota::per_month(9));
    let limiter = limiter.backend(RedisBackend::new(server.url()).expect("a URL")).build();
    limiter.try_acquire("first").await.expect("room");
    server.cli(&["EVAL", FILL, "0"]);
    for key in 0..SPECIAL {
        limiter.block(key, Duration::from_secs(3_600)).await.expect("Redis is up");
    }
    server.cli(&["CONFIG", "SET", "slowlog-log-slower-than", "10000"]);
    server.cli(&["SLOWLOG", "RESET"]);
    fs::write("/proc/self/clear_refs", "5").expect("the peak of memory can be reset");

    let (before, started) = (kibibytes("VmRSS:"), Instant::now());
    assert_eq!(limiter.special_keys().await.expect("Redis is up").len(), SPECIAL);
    let (took, grown) = (started.elapsed().as_secs_f64(), (kibibytes("VmHWM:") - before) / 1024.0);
    let slow = server.cli(&["SLOWLOG", "LEN"]).parse().expect("a number");
    lone_row("listing 1,000 keys among a million months", "s", took, Target::None);
    lone_row("… growth of the most resident memory", "MiB", grown, Target::OursAtMost(8.0));
    lone_row("… commands that took Redis over 10 ms", "", slow, Target::OursExactly(0.0));
}
