//! What a rate limiter's lines cost, and whether they keep up with a high rate.

use std::{
    sync::{
        Arc, Barrier,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use tokio::{
    task::{JoinSet, yield_now},
    time::sleep,
};
use tower_weir::{Key, LocalBackend, ManualClock, Rate, RateLimiter};
use tower_weir_benches::{
    client::one_thread,
    table::{Series, Target, interleave, lone_row, row},
};

const ROUNDS: usize = 9;

#[derive(Clone, Copy)]
enum Ending {
    Served,
    GivesUp,
}

pub fn run() {
    for (note, ending) in [("", Ending::Served), (", who all give up", Ending::GivesUp)] {
        let [many, fewer] = interleave(
            ROUNDS,
            [&mut || nanos_for_each(100_000, ending), &mut || nanos_for_each(10_000, ending)],
        );
        let work = format!("each of 100,000 waiters for a rate{note}");
        row(&work, "ns", &many, "ours, of 10,000", &fewer, Target::AtMost(1.2));
    }

    let [two, one] =
        interleave(ROUNDS, [&mut || thousands_a_second(2), &mut || thousands_a_second(1)]);
    let work = "waiters on many keys, 2 threads";
    row(work, "k/s", &two, "ours, 1 thread", &one, Target::AtLeast(1.0));

    let shares = Series((0..3).map(|_| percent_of_the_rate()).collect());
    let work = "a full line under `10000/s burst=1`, share of the rate";
    lone_row(work, "%", shares.quantile(0.5), Target::OursAtLeast(99.0));
}

/// From spawning a waiter's task until it has ended. The clock is set by hand, so that the time is
/// the line's and not the quota's.
fn nanos_for_each(waiters: u32, ending: Ending) -> f64 {
    let clock = ManualClock::new();
    let limiter = RateLimiter::builder("line", Rate::per_hour(waiters.into()))
        .backend(LocalBackend::builder().clock(clock.clone()).build())
        .max_waiters(waiters as usize)
        .build();
    one_thread().block_on(async {
        limiter.try_acquire_many(Key::SHARED, waiters.into()).await.expect("a full bucket");
        let (mut tasks, mut in_order, started) = (JoinSet::new(), Vec::new(), Instant::now());
        for _ in 0..waiters {
            let limiter = limiter.clone();
            let wait = async move { limiter.acquire(Key::SHARED).await.expect("a turn") };
            in_order.push(tasks.spawn(wait));
        }
        // Tasks run in order, so by the end of this one all the others are waiting.
        tokio::spawn(yield_now()).await.expect("it ran");
        match ending {
            Ending::Served => clock.advance(Duration::from_secs(3_600)),
            // From the front, as timeouts do, so that each has a turn to hand on.
            Ending::GivesUp => in_order.iter().for_each(|task| task.abort()),
        }
        while let Some(ended) = tasks.join_next().await {
            match ending {
                Ending::Served => ended.expect("it was served"),
                Ending::GivesUp => assert!(ended.is_err_and(|error| error.is_cancelled())),
            }
        }
        started.elapsed().as_nanos() as f64 / f64::from(waiters)
    })
}

/// Each thread has a runtime and keys of its own, so they share only the limiter. A key's requests
/// come together, and all but the first wait. No wait is long beside the time that all of them take.
fn thousands_a_second(threads: usize) -> f64 {
    const KEYS: usize = 10_000;
    const WAITERS: usize = 4;
    let limiter = RateLimiter::new("lines", Rate::per_second(1_000).burst(1));
    let start = Barrier::new(threads + 1);
    let work = async |first_key: usize| {
        let mut tasks = JoinSet::new();
        start.wait();
        for key in first_key..first_key + KEYS {
            for _ in 0..=WAITERS {
                let limiter = limiter.clone();
                tasks.spawn(async move { limiter.acquire(key).await.expect("a turn") });
            }
        }
        tasks.join_all().await;
    };
    let started = thread::scope(|scope| {
        for thread in 0..threads {
            let work = &work;
            scope.spawn(move || one_thread().block_on(work(thread * KEYS)));
        }
        start.wait();
        Instant::now()
    });
    (threads * KEYS * WAITERS) as f64 / started.elapsed().as_secs_f64() / 1e3
}

/// On real time, whose timers are ten times as coarse as the turns. The line is half a second long.
fn percent_of_the_rate() -> f64 {
    const RATE: u64 = 10_000;
    const WAITERS: usize = 5_000;
    let builder = RateLimiter::builder("pace", Rate::per_second(RATE).burst(1));
    let (limiter, passed) = (builder.max_waiters(WAITERS).build(), Arc::new(AtomicU64::new(0)));
    one_thread().block_on(async {
        for _ in 0..WAITERS {
            let (limiter, passed) = (limiter.clone(), Arc::clone(&passed));
            tokio::spawn(async move {
                loop {
                    limiter.acquire(Key::SHARED).await.expect("a turn");
                    passed.fetch_add(1, Relaxed);
                }
            });
        }
        sleep(Duration::from_secs(1)).await;
        let (before, started) = (passed.load(Relaxed), Instant::now());
        sleep(Duration::from_secs(3)).await;
        let rate = (passed.load(Relaxed) - before) as f64 / started.elapsed().as_secs_f64();
        100.0 * rate / RATE as f64
    })
}
