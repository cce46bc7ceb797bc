//! Decisions through `RateLimiter`, beside governor's keyed limiter.

use std::{
    hint::black_box,
    sync::Barrier,
    thread,
    time::{Duration, Instant},
};

use tower_weir::{Rate, RateLimiter};
use tower_weir_benches::{
    at_once, roomy_governor_quota, roomy_quota,
    table::{Target, interleave, row},
    user,
};

const DECISIONS: usize = 500_000;

pub fn rates() {
    for (keys, label, target) in
        [(1, "1 key", 1.0), (10_000, "10,000 keys", 1.5), (1_000_000, "a million keys", 1.5)]
    {
        let ours = RateLimiter::new("bench", roomy_quota());
        let plain = governor::RateLimiter::keyed(roomy_governor_quota());
        let fast = governor::RateLimiter::dashmap_with_hasher(
            roomy_governor_quota(),
            ahash::RandomState::new(),
        );
        let ours = |key: &String| at_once(ours.try_acquire(key)).is_ok();
        let plain = |key: &String| plain.check_key(key).is_ok();
        let fast = |key: &String| fast.check_key(key).is_ok();
        assert!((0..keys).map(user).all(|key| ours(&key)));
        assert!((0..keys).map(user).all(|key| plain(&key)));
        assert!((0..keys).map(user).all(|key| fast(&key)));

        for threads in [1, 2] {
            let arrivals = |seed| {
                let mut rng = fastrand::Rng::with_seed(seed);
                (0..DECISIONS).map(|_| user(rng.usize(..keys))).collect()
            };
            let arrivals: Vec<Vec<String>> = (0..threads).map(arrivals).collect();
            let [ours, plain, fast] = interleave(
                15,
                [
                    &mut || millions_a_second(&arrivals, ours),
                    &mut || millions_a_second(&arrivals, plain),
                    &mut || millions_a_second(&arrivals, fast),
                ],
            );
            let work = format!(
                "decisions, {label}, {threads} thread{}",
                if threads > 1 { "s" } else { "" }
            );
            row(&work, "M/s", &ours, "governor", &plain, Target::AtLeast(target));
            row(&work, "M/s", &ours, "governor with ahash", &fast, Target::AtLeast(1.0));
        }
    }
    sliding_windows();
}

/// Each thread decides on its own list of keys, all of which must pass.
fn millions_a_second(arrivals: &[Vec<String>], admits: impl Fn(&String) -> bool + Sync) -> f64 {
    let start = Barrier::new(arrivals.len());
    let work = |keys: &Vec<String>| {
        start.wait();
        let started = Instant::now();
        assert!(keys.iter().all(|key| admits(black_box(key))));
        (started, Instant::now())
    };
    let (starts, ends): (Vec<_>, Vec<_>) = thread::scope(|scope| {
        let threads: Vec<_> = arrivals.iter().map(|keys| scope.spawn(|| work(keys))).collect();
        threads.into_iter().map(|thread| thread.join().expect("the thread ran")).unzip()
    });
    let elapsed = *ends.iter().max().expect("a thread") - *starts.iter().min().expect("a thread");
    (arrivals.len() * DECISIONS) as f64 / elapsed.as_secs_f64() / 1e6
}

/// A full window in which one grant expires for each that is made, and every other request is refused.
fn sliding_windows() {
    let full_window = |count: u64| {
        let quota = Rate::new(count, Duration::from_micros(count)).sliding_window();
        let (mut state, mut now) = (tower_weir::backend::State::new(), Duration::ZERO);
        move || {
            let started = Instant::now();
            for _ in 0..DECISIONS {
                now += Duration::from_nanos(500);
                black_box(quota.step(&mut state, now, 1, Duration::ZERO));
            }
            started.elapsed().as_nanos() as f64 / DECISIONS as f64
        }
    };
    let [large, small] = interleave(15, [&mut full_window(100_000), &mut full_window(100)]);
    row(
        "a step of a full sliding window of 100,000",
        "ns",
        &large,
        "ours, of 100",
        &small,
        Target::AtMost(1.2),
    );
}

pub fn longest() {
    let ours = &mut || {
        let limiter = RateLimiter::new("bench", roomy_quota());
        longest_millis(|key| at_once(limiter.try_acquire(key)).is_ok())
    };
    let theirs = &mut || {
        let limiter = governor::RateLimiter::keyed(roomy_governor_quota());
        longest_millis(|key| limiter.check_key(key).is_ok())
    };
    // About as long as a decision on a full table, so it catches the machine's own stalls.
    let idle = &mut || {
        longest_millis(|_| {
            let started = Instant::now();
            while started.elapsed() < Duration::from_nanos(300) {}
            true
        })
    };
    let [ours, theirs, idle] = interleave(5, [ours, theirs, idle]);
    let work = "longest decision while ten million keys arrive";
    row(work, "ms", &ours, "governor", &theirs, Target::AtMost(0.01));
    row(work, "ms", &ours, "a loop that only waits", &idle, Target::None);
}

fn longest_millis(admits: impl Fn(&String) -> bool) -> f64 {
    // The allocator tidies up after the last contender's ten million keys at the next large
    // allocation, which must not be one of this contender's.
    drop(black_box(vec![1_u8; 1 << 16]));
    let time = |key: String| {
        let started = Instant::now();
        assert!(admits(&key));
        started.elapsed()
    };
    (0..10_000_000).map(user).map(time).max().unwrap_or_default().as_secs_f64() * 1e3
}
