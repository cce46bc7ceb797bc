//! Prints the table's rows on memory. It is a program of its own, because counting allocations
//! slows them down.

use std::alloc::System;

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use tower_weir::RateLimiter;
use tower_weir_benches::{
    at_once, roomy_governor_quota, roomy_quota,
    table::{Series, Target, row},
    user,
};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const MILLION: usize = 1_000_000;
const ROUNDS: usize = 3;

/// Megabytes held after each million keys, which after the first is also bytes for each key.
fn megabytes<F: Fn(&String) -> bool>(millions: usize, limiter: impl Fn() -> F) -> Vec<f64> {
    let region = Region::new(ALLOCATOR);
    let admits = limiter();
    let after = |million: usize| {
        assert!((million * MILLION..(million + 1) * MILLION).all(|key| admits(&user(key))));
        let change = region.change();
        (change.bytes_allocated - change.bytes_deallocated) as f64 / MILLION as f64
    };
    (0..millions).map(after).collect()
}

fn main() {
    let ours = || {
        let limiter = RateLimiter::new("bench", roomy_quota());
        move |key: &String| at_once(limiter.try_acquire(key)).is_ok()
    };
    let theirs = || {
        let limiter = governor::RateLimiter::keyed(roomy_governor_quota());
        move |key: &String| limiter.check_key(key).is_ok()
    };
    let rounds = [(); ROUNDS].map(|()| (megabytes(10, ours), megabytes(1, theirs)[0]));
    let at_cap = Series(rounds.iter().map(|(ours, _)| ours[0]).collect());
    let most =
        Series(rounds.iter().map(|(ours, _)| ours.iter().copied().fold(0.0, f64::max)).collect());
    let theirs = Series(rounds.iter().map(|(_, theirs)| *theirs).collect());
    row(
        "memory for each of a million keys",
        "bytes",
        &at_cap,
        "governor",
        &theirs,
        Target::AtMost(0.6),
    );
    row(
        "most memory, up to ten million keys",
        "MB",
        &most,
        "ours at a million",
        &at_cap,
        Target::AtMost(1.05),
    );
}
