//! Prints the table's rows on resident memory, which includes what the allocator wastes. Each
//! figure comes from a process of its own, so that none starts with memory that another freed.

use std::{env, fs, hint::black_box, process::Command};

use tower_weir::{LocalBackend, ManualClock, RateLimiter};
use tower_weir_benches::{
    at_once, roomy_governor_quota, roomy_quotas,
    table::{Series, Target, row},
    user,
};

const MILLION: usize = 1_000_000;
const ROUNDS: usize = 3;
const PEER: &str = "governor";

fn resident_bytes() -> f64 {
    let status = fs::read_to_string("/proc/self/status").expect("this needs Linux");
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).expect("VmRSS");
    line.trim_end_matches("kB").trim().parse::<f64>().expect("a number") * 1024.0
}

fn bytes_for_each_key(contender: &str) -> f64 {
    let before = resident_bytes();
    let after = |admits: &dyn Fn(&String) -> bool| {
        assert!((0..MILLION).all(|key| admits(black_box(&user(key)))));
        (resident_bytes() - before) / MILLION as f64
    };
    let Some((_, quota)) = roomy_quotas().into_iter().find(|(name, _)| *name == contender) else {
        let limiter = governor::RateLimiter::keyed(roomy_governor_quota());
        return after(&|key| limiter.check_key(key).is_ok());
    };
    // The clock stands still, so that no key goes idle and is dropped.
    let backend = LocalBackend::builder().clock(ManualClock::new()).build();
    let limiter = RateLimiter::builder("bench", quota).backend(backend.clone()).build();
    let bytes = after(&|key| at_once(limiter.try_acquire(key)).is_ok());
    assert_eq!(backend.keys_held(), MILLION);
    bytes
}

fn in_own_processes(contender: &str) -> Series {
    let once = |_| {
        let program = env::current_exe().expect("this program's path");
        let output = Command::new(program).arg(contender).output().expect("it runs");
        String::from_utf8_lossy(&output.stdout).trim().parse().expect("a figure")
    };
    Series((0..ROUNDS).map(once).collect())
}

fn main() {
    if let Some(contender) = env::args().nth(1) {
        return println!("{}", bytes_for_each_key(&contender));
    }
    let theirs = in_own_processes(PEER);
    for (name, _) in roomy_quotas() {
        let work = format!("resident memory for each of a million keys, {name}");
        row(&work, "bytes", &in_own_processes(name), PEER, &theirs, Target::OursAtMost(50.0));
    }
}
