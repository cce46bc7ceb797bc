//! What the adaptive limit and its queue cost, and what it does for handlers that never yield.

use std::{
    hint::spin_loop,
    net::SocketAddr,
    thread,
    time::{Duration, Instant},
};

use axum::{Router, routing::get};
use tokio::{
    net::TcpListener,
    sync::oneshot,
    task::{JoinSet, yield_now},
};
use tower::layer::layer_fn;
use tower_weir::{ConcurrencyLayer, ConcurrencyLimiter, Key};
use tower_weir_benches::{
    client::{Client, one_thread, poisson},
    services::PastAYield,
    table::{Series, Target, interleave, row},
};

use crate::{
    contest::Contest,
    layers::{admitting, time_added},
};

const SPIN: Duration = Duration::from_millis(5);
const PATIENCE: Duration = Duration::from_secs(1);
const JUDGED: std::ops::Range<Duration> = Duration::from_secs(5)..Duration::from_secs(15);

pub fn contests() -> [Contest; 2] {
    let theirs = || {
        let layer = tower_acc::ConcurrencyLimitLayer::new(tower_acc::Vegas::default());
        admitting((layer_fn(PastAYield), layer))
    };
    let by_tenant = ConcurrencyLayer::adaptive().fair_by(|req| req.header("user-id"));
    [("", ConcurrencyLayer::adaptive()), (", with tenants", by_tenant)].map(|(note, ours)| {
        Contest {
            work: format!("added by `ConcurrencyLayer::adaptive`{note}"),
            ours: admitting((layer_fn(PastAYield), ours)),
            peer: "tower-acc",
            theirs: theirs(),
            target: Target::OursAtMost(1_000.0),
        }
    })
}

pub fn run() {
    contests().into_iter().for_each(time_added);

    for (note, has_tenants) in [("", false), (", each a tenant", true)] {
        let [many, fewer] = interleave(
            9,
            [&mut || nanos_for_each(100_000, has_tenants), &mut || {
                nanos_for_each(10_000, has_tenants)
            }],
        );
        let work = format!("each of 100,000 waiters{note}");
        row(&work, "ns", &many, "ours, of 10,000", &fewer, Target::None);
    }

    let spinning = Router::new().route("/", get(async || spin(SPIN)));
    let [(ours, our_millis), (theirs, their_millis)] =
        [spinning.clone().layer(ConcurrencyLayer::adaptive()), spinning].map(flood);
    let show = |work, unit, figures: [f64; 2], target| {
        let [ours, theirs] = figures.map(|figure| Series(vec![figure]));
        row(work, unit, &ours, "no limit", &theirs, target);
    };
    show(
        "a spinning handler at twice its capacity, goodput",
        "%",
        [ours, theirs],
        Target::OursAtLeast(85.0),
    );
    show(
        "… mean latency of those served",
        "ms",
        [our_millis, their_millis],
        Target::OursAtMost(100.0),
    );
}

/// From spawning a waiter's task until it has had its slot.
fn nanos_for_each(waiters: usize, has_tenants: bool) -> f64 {
    one_thread().block_on(async {
        let limiter = ConcurrencyLimiter::builder("queue", 1).max_waiters(waiters).build();
        let (holder, started) = (limiter.acquire(Key::SHARED).await, Instant::now());
        let mut tasks = JoinSet::new();
        for tenant in 0..waiters {
            let limiter = if has_tenants { limiter.fair_by(tenant) } else { limiter.clone() };
            tasks.spawn(async move { drop(limiter.acquire(Key::SHARED).await.expect("a slot")) });
        }
        // Tasks run in order, so by the end of this one all the others are waiting.
        tokio::spawn(yield_now()).await.expect("it ran");
        drop(holder);
        tasks.join_all().await;
        started.elapsed().as_nanos() as f64 / waiters as f64
    })
}

pub fn spin(length: Duration) {
    let started = Instant::now();
    while started.elapsed() < length {
        spin_loop();
    }
}

/// Serves `app` on one thread. Gives the goodput in percent, and the mean latency in ms.
fn flood(app: Router) -> (f64, f64) {
    let (server, (stop, stopped)) = (one_thread(), oneshot::channel::<()>());
    let listener = server.block_on(TcpListener::bind("127.0.0.1:0")).expect("a free port");
    let address = listener.local_addr().expect("an address");
    server.spawn(axum::serve(listener, app).into_future());
    let serving = thread::spawn(move || server.block_on(stopped));
    let latencies = one_thread().block_on(clients(address));
    drop(stop);
    let _ = serving.join().expect("the server ran");
    let capacity = (JUDGED.end - JUDGED.start).div_duration_f64(SPIN);
    let mean = latencies.iter().sum::<Duration>().as_secs_f64() / latencies.len() as f64;
    (100.0 * latencies.len() as f64 / capacity, 1e3 * mean)
}

/// They arrive at random, and do not slow down. Gives the latencies of those served in time.
async fn clients(server: SocketAddr) -> Vec<Duration> {
    let arrivals = poisson(2.0 / SPIN.as_secs_f64(), 0).take_while(|&due| due < JUDGED.end);
    let visits = Client::new(server).visit(Instant::now().into(), arrivals, PATIENCE).await;
    visits.iter().filter(|visit| JUDGED.contains(&visit.due)).filter_map(|it| it.latency).collect()
}
