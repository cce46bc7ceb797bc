//! What an adaptive limit takes notice of, and what it reports. `tests/overload` has whole scenes.

use std::{convert::Infallible, pin::pin, sync::Arc, thread, time::Duration};

use axum::{
    Extension, Router,
    body::{Body, Bytes},
    extract::{Path, Request},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use futures_util::{
    FutureExt, StreamExt,
    future::join_all,
    stream::{self, FuturesUnordered},
};
use http::{StatusCode, response::Parts};
use metrics::set_default_local_recorder;
use metrics_exporter_prometheus::PrometheusBuilder;
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep, timeout},
};
use tower::{BoxError, Layer, Service, ServiceExt, service_fn};
use tower_weir::{ConcurrencyLayer, ConcurrencyLimiter, Ending, Head, Key, Priority, SharedPermit};

use crate::{
    remote::Remote,
    support::{Log, empty, from_user, ms, send, to},
};

const FIRST_LIMIT: usize = 32;

fn adaptive() -> ConcurrencyLimiter {
    ConcurrencyLimiter::adaptive("shield").build()
}

/// `/ANSWER/MILLISECONDS`, where an answer is a status, or `grpc-` and a code.
fn routes() -> Router {
    let answer = async |Path((answer, millis)): Path<(String, u64)>| -> Response {
        sleep(ms(millis)).await;
        match answer.strip_prefix("grpc-") {
            Some(code) => [("grpc-status", code.to_owned())].into_response(),
            None => answer.parse::<StatusCode>().unwrap().into_response(),
        }
    };
    Router::new().route("/{answer}/{millis}", get(answer))
}

/// Callers who each send `rounds` requests in a row.
async fn load<F: Future>(callers: usize, rounds: usize, request: impl Fn() -> F) {
    let caller = async |_| {
        for _ in 0..rounds {
            request().await;
        }
    };
    join_all((0..callers).map(caller)).await;
}

/// After a calm start at 50 ms, and then only requests for `path`, which are given up after `patience`.
async fn limit_after(
    build: impl FnOnce(ConcurrencyLayer) -> Router,
    path: &str,
    patience: Duration,
) -> usize {
    let limiter = adaptive();
    let app = build(ConcurrencyLayer::global(&limiter));
    load(10, 20, || send(&app, to("/200/50"))).await;
    load(10, 50, || timeout(patience, send(&app, to(path)))).await;
    limiter.limit().await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn signs_of_overload_lower_the_limit_and_other_failures_do_not() {
    for (path, patience, lowers) in [
        ("/503/5", 1_000, true),
        ("/504/5", 1_000, true),
        ("/grpc-14/5", 1_000, true),
        ("/grpc-4/5", 1_000, true),
        ("/200/5000", 1_000, true),
        ("/200/5000", 40, false),
        ("/500/5", 1_000, false),
        ("/429/900", 1_000, false),
        ("/grpc-8/5", 1_000, false),
    ] {
        let limit = limit_after(|layer| routes().layer(layer), path, ms(patience)).await;
        assert_eq!(limit < FIRST_LIMIT, lowers, "{path} within {patience} ms: {limit}");
    }
}

#[tokio::test(start_paused = true)]
async fn refusals_of_a_layer_further_in_do_not_lower_it() {
    let build = |layer| {
        let closed = get(async || ()).layer(ConcurrencyLayer::global(0));
        let slow = axum::middleware::map_request(async |request: Request| {
            sleep(ms(5)).await;
            request
        });
        routes().route("/closed", closed).layer(slow).layer(layer)
    };
    assert_eq!(limit_after(build, "/closed", ms(1_000)).await, FIRST_LIMIT);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_hangs_up_late_does_not_lower_it_while_others_are_served_well() {
    let limiter = adaptive();
    let app = routes().layer(ConcurrencyLayer::global(&limiter));
    let hang_ups = load(20, 100, || timeout(ms(100), send(&app, to("/200/5000"))));
    tokio::join!(load(5, 200, || send(&app, to("/200/50"))), hang_ups);
    assert!(limiter.limit().await.unwrap() >= FIRST_LIMIT);
}

#[tokio::test(start_paused = true)]
async fn nothing_that_one_client_does_lowers_it_while_the_others_are_served_well() {
    // The last two get slower with each request, as a queue would.
    type PathOfTurn = fn(u64) -> String;
    let tricks: [(PathOfTurn, u64); 5] = [
        (|_| "/503/1".into(), 1_000),
        (|_| "/504/300".into(), 1_000),
        (|turn| format!("/200/{}", [400, 5_000][turn as usize / 500 % 2]), 450),
        (|turn| format!("/200/{}", 50 + turn), 60_000),
        (|turn| format!("/200/{}", 50 + turn), 700),
    ];
    for (number, (path, patience)) in tricks.into_iter().enumerate() {
        let limiter = adaptive();
        let app = routes().layer(ConcurrencyLayer::global(&limiter));
        load(10, 100, || send(&app, to("/200/50"))).await;
        let trickster = (0..3_000).map(async |turn| {
            sleep(ms(5 * turn)).await;
            let _ = timeout(ms(patience), send(&app, to(&path(turn)))).await;
        });
        let others = load(10, 300, async || {
            assert_eq!(send(&app, to("/200/50")).await.status, 200, "trick {number}");
            assert!(limiter.limit().await.unwrap() >= FIRST_LIMIT, "trick {number}");
        });
        tokio::join!(FuturesUnordered::from_iter(trickster).count(), others);
    }
}

#[tokio::test(start_paused = true)]
async fn bodies_that_trickle_in_or_never_end_shut_nobody_out() {
    for (chunks, bodies) in [(60, 40), (usize::MAX, 500)] {
        let limiter = adaptive();
        let upload = post(async |body: Bytes| body.len().to_string());
        let app = routes().route("/upload", upload).layer(ConcurrencyLayer::global(&limiter));
        load(2, 100, || send(&app, to("/200/15"))).await;
        let uploads = load(bodies, 1, || {
            let trickle = stream::repeat(()).take(chunks).then(async |()| {
                sleep(ms(1_000)).await;
                Ok::<_, Infallible>("x")
            });
            let request = to("/upload").method("POST").body(Body::from_stream(trickle)).unwrap();
            timeout(ms(70_000), app.clone().oneshot(request))
        });
        let others = load(2, 5_000, async || {
            let answer = send(&app, to("/200/15")).await;
            assert!(answer.status == 200 && answer.took < ms(1_000), "{bodies} bodies: {answer:?}");
        });
        tokio::join!(uploads, others);
        assert!(limiter.limit().await.unwrap() >= FIRST_LIMIT);
    }
}

#[tokio::test(start_paused = true)]
async fn what_the_user_calls_an_overload_lowers_it_though_the_others_are_served_well() {
    for (classified, lowers) in [(None, false), (Some(Ending::Overload), true)] {
        let limiter = adaptive();
        let classify = move |response: &Parts| classified.filter(|_| response.status == 503);
        let app = routes().layer(ConcurrencyLayer::global(&limiter).classify(classify));
        let [served, failed] = ["/200/50", "/503/50"].map(|path| (path, &app));
        join_all([served, failed].map(|(path, app)| load(5, 20, move || send(app, to(path)))))
            .await;
        assert_eq!(limiter.limit().await.unwrap() < FIRST_LIMIT, lowers);
    }
}

#[tokio::test(start_paused = true)]
async fn a_queue_that_soon_drains_is_no_overload() {
    let (limiter, log) = (adaptive(), Log::start());
    let app = routes().layer(ConcurrencyLayer::global(&limiter));
    for _ in 0..10 {
        load(45, 1, || send(&app, to("/200/50"))).await;
    }
    let moves = Vec::from_iter(log.take().into_iter().filter(|line| line.contains("moved")));
    let is_up = |line: &String| line.contains("why=\"room\"") || line.contains("why=\"growth\"");
    assert!(moves.iter().all(is_up), "{moves:?}");
    assert!(limiter.limit().await.unwrap() > 45);
}

#[tokio::test(start_paused = true)]
async fn the_user_can_class_responses() {
    let build = |layer: ConcurrencyLayer| {
        routes().layer(layer.classify(|response| match response.status.as_u16() {
            502 => Some(Ending::Overload),
            503 => Some(Ending::Ignored),
            _ => None,
        }))
    };
    assert_eq!(limit_after(build, "/503/5", ms(1_000)).await, FIRST_LIMIT);
    assert_eq!(limit_after(build, "/502/5", ms(1_000)).await, 1);
    assert_eq!(limit_after(build, "/504/5", ms(1_000)).await, 1);
}

fn one_slot() -> ConcurrencyLayer {
    ConcurrencyLayer::global(ConcurrencyLimiter::adaptive("one").between(1, 1).build())
}

#[tokio::test(start_paused = true)]
async fn a_slot_is_held_until_the_head_unless_the_handler_keeps_it() {
    let keep = async |Extension(permit): Extension<SharedPermit>| Extension(permit);
    let app = routes().route("/keep", get(keep)).layer(one_slot().expose_permit());
    for (path, next) in [("/200/1", 200), ("/keep", 503)] {
        let _unread = app.clone().oneshot(empty(to(path))).await.unwrap();
        assert_eq!(send(&app, to("/200/1")).await.status, next);
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_waits_for_32_latencies_or_a_second_and_in_a_fixed_short_queue_for_two() {
    let fixed =
        || ConcurrencyLayer::global(ConcurrencyLimiter::builder("one", 1).short_queue().build());
    for (layer, usual, wait) in [
        (one_slot(), "/200/10", 1_000),
        (one_slot(), "/200/600", 6_400),
        (one_slot().wait_up_to(ms(3_000)), "/200/10", 3_000),
        (one_slot().wait_up_to(ms(0)), "/200/10", 0),
        (fixed(), "/200/10", 100),
        (fixed(), "/200/400", 800),
    ] {
        let app = routes().layer(layer);
        send(&app, to(usual)).await;
        let (_, waiter) = tokio::join!(biased; send(&app, to("/200/90000")), send(&app, to(usual)));
        assert_eq!((waiter.status, waiter.took), (503, ms(wait)));
    }
}

#[tokio::test(start_paused = true)]
async fn in_a_flood_the_wait_is_short() {
    let workers = Arc::new(Semaphore::new(4));
    let work = async move || {
        let _worker = workers.acquire().await;
        sleep(ms(10)).await;
    };
    let app = Router::new().route("/", get(work)).layer(ConcurrencyLayer::adaptive());
    let visits = (0..10_000).map(async |turn| {
        sleep(ms(turn)).await;
        (turn, send(&app, to("/")).await)
    });
    let answers: Vec<_> = FuturesUnordered::from_iter(visits).collect().await;
    let refused = answers.iter().filter(|(turn, answer)| *turn >= 5_000 && answer.status == 503);
    let waits = Vec::from_iter(refused.map(|(_, answer)| answer.took));
    assert!((2_900..3_200).contains(&waits.len()), "{}", waits.len());
    assert!(waits.iter().all(|wait| *wait == ms(100)), "{waits:?}");
}

#[tokio::test(start_paused = true)]
async fn the_limit_of_a_request_leaves_the_level_alone() {
    let limiter = adaptive();
    let own_limit = |req: &mut Head| req.uri.query().map(|limit| limit.parse().unwrap());
    let app = routes().layer(ConcurrencyLayer::global(&limiter).limit(own_limit));
    // A hundred are in flight, so of the requests with a limit only those with 500 get in.
    let visits = (0..10_000).map(async |turn| {
        sleep(ms(turn)).await;
        let (query, status) = match turn % 200 {
            99 => ("?500", 200),
            199 => ("?5", 503),
            _ => ("", 200),
        };
        let answer = send(&app, to(&format!("/200/100{query}"))).await;
        assert!(answer.status == status || turn > 9_800, "request {turn}");
    });
    FuturesUnordered::from_iter(visits).count().await;
    assert!(limiter.limit().await.unwrap() > 100);
}

#[tokio::test(start_paused = true)]
async fn a_fixed_layer_serves_by_priority_and_then_the_tenant_with_fewest_slots() {
    let layer = ConcurrencyLayer::global(2)
        .wait()
        .priority(|req| if req.uri.query().is_some() { Priority::High } else { Priority::Normal })
        .fair_by(|req| req.header("user-id"));
    let app = routes().layer(layer);
    let requests = [
        ("a", "/200/900"),
        ("a", "/200/100"),
        ("a", "/200/100"),
        ("b", "/200/100"),
        ("a", "/200/100?paid"),
    ];
    let answers =
        join_all(requests.map(|(user, path)| send(&app, from_user(user).uri(path)))).await;
    let took: Vec<_> = answers.iter().map(|answer| answer.took.as_millis()).collect();
    assert_eq!(took, [900, 100, 400, 300, 200]);
}

#[test]
#[should_panic = "`priority` is for slots in this process, and those of limiter \"shared\""]
fn a_priority_on_another_backend_is_reported_when_the_layer_is_built() {
    let shared = ConcurrencyLimiter::builder("shared", 1).backend(Remote::default()).build();
    let _ = ConcurrencyLayer::global(shared).priority(|_| Priority::Low);
}

#[test]
#[should_panic = "`fair_by` is for slots in this process"]
fn so_is_a_tenant() {
    let shared = ConcurrencyLimiter::builder("shared", 1).backend(Remote::default()).build();
    let _ = ConcurrencyLayer::global(shared).fair_by(|req| req.header("tenant"));
}

#[test]
fn a_set_up_that_makes_no_sense_is_an_error_that_names_the_fix() {
    let adaptive = || ConcurrencyLimiter::adaptive("db");
    for (builder, fix) in [
        (adaptive().between(0, 5), "between(0, 5): use two numbers from 1 to 1000000"),
        (adaptive().between(9, 5), "the smaller one first"),
        (adaptive().between(1, usize::MAX), "from 1 to 1000000"),
        (ConcurrencyLimiter::builder("db", 5).between(1, 9), "ConcurrencyLimiter::adaptive"),
        (adaptive().backend(Remote::default()), "one process"),
        (
            ConcurrencyLimiter::builder("db", 5).short_queue().backend(Remote::default()),
            "one process",
        ),
    ] {
        let error = builder.try_build().unwrap_err().to_string();
        assert!(error.contains(fix), "{error}");
    }
}

/// Makes direct calls for `key` to a service of `workers`, for a minute.
async fn flood(limiter: &ConcurrencyLimiter, key: Key, workers: usize) {
    let (workers, end) = (Semaphore::new(workers), Instant::now() + ms(60_000));
    let caller = async |_| {
        while Instant::now() < end {
            let Ok(_permit) = limiter.acquire(key.clone()).await else { continue };
            let _worker = workers.acquire().await;
            sleep(ms(50)).await;
        }
    };
    join_all((0..120).map(caller)).await;
}

#[tokio::test(start_paused = true)]
async fn each_key_finds_its_own_level_within_the_bounds() {
    let limiter = ConcurrencyLimiter::adaptive("db").between(4, 70).build();
    let keys =
        [("tiny", 1, 4..=6), ("small", 10, 8..=14), ("large", 40, 31..=52), ("vast", 500, 45..=70)];
    join_all(keys.iter().map(|(key, workers, _)| flood(&limiter, (*key).into(), *workers))).await;
    for (key, _, levels) in keys {
        let limit = limiter.limit_in_force(key).await.unwrap();
        assert!(levels.contains(&limit), "{key}: {limit}");
    }
}

#[tokio::test(start_paused = true)]
async fn direct_callers_get_past_long_holders_and_another_keys_flood() {
    let limiter = adaptive();
    let hold = async |millis| {
        let permit = limiter.acquire("calm").await;
        sleep(ms(millis)).await;
        permit.is_ok()
    };
    let polls = load(100, 3, || hold(25_000));
    let clumps = load(1, 30, async || {
        let served = join_all((0..100).map(|_| hold(15))).await;
        assert_eq!(served, [true; 100]);
        sleep(ms(2_000)).await;
    });
    tokio::join!(polls, clumps, flood(&limiter, "flooded".into(), 10));
    assert!((8..=14).contains(&limiter.limit_in_force("flooded").await.unwrap()));
}

#[tokio::test(start_paused = true)]
async fn a_limit_that_is_set_pins_it_until_it_is_cleared() {
    let limiter = adaptive();
    for pinned in [100, usize::MAX] {
        limiter.set_limit(pinned).await.unwrap();
        flood(&limiter, Key::SHARED, 10).await;
        let permits = join_all((0..150).map(|_| limiter.try_acquire(Key::SHARED))).await;
        assert_eq!(permits.iter().flatten().count(), pinned.min(150));
    }
    limiter.clear_limit().await.unwrap();
    flood(&limiter, Key::SHARED, 10).await;
    assert!((8..=14).contains(&limiter.limit().await.unwrap()));
}

#[tokio::test(start_paused = true)]
async fn the_largest_limit_pins_it_however_it_is_given() {
    let (set, fixed) = (adaptive(), ConcurrencyLimiter::new("fixed", 1));
    assert!(set.set_limit_if_absent(usize::MAX).await.unwrap());
    let given = ConcurrencyLayer::global(adaptive()).limit(|_| Some(usize::MAX));
    for layer in [ConcurrencyLayer::global(set), given] {
        let app = routes().layer(layer);
        let answers = join_all((0..100).map(|_| send(&app, to("/200/900")))).await;
        assert!(answers.iter().all(|answer| answer.status == 200));
    }
    fixed.set_limit(usize::MAX).await.unwrap();
    fixed.set_limit_if_absent_for("k", usize::MAX).await.unwrap();
    assert_eq!(fixed.limit().await.unwrap(), usize::MAX);
    assert_eq!(fixed.limit_in_force("k").await.unwrap(), usize::MAX);
}

#[tokio::test(start_paused = true)]
async fn a_direct_caller_marks_a_permit_that_was_no_success() {
    for (ending, limit) in [(Ending::Overload, 1), (Ending::Ignored, FIRST_LIMIT)] {
        let limiter = adaptive();
        let call = async || {
            let Ok(mut permit) = limiter.acquire("k").await else { return };
            sleep(ms(1)).await;
            permit.mark(ending);
        };
        load(10, 50, call).await;
        assert_eq!(limiter.limit_in_force("k").await.unwrap(), limit);
    }
}

#[tokio::test(start_paused = true)]
async fn around_any_service_a_timeout_lowers_it_and_an_error_does_not() {
    for (millis, lowers) in [(5, false), (5_000, true)] {
        let limiter = adaptive();
        let service = limiter.layer(|_: &()| Key::SHARED).layer(service_fn(async |()| {
            sleep(ms(millis)).await;
            Err::<Infallible, BoxError>("it failed".into())
        }));
        load(10, 20, || timeout(ms(1_000), service.clone().oneshot(()))).await;
        assert_eq!(limiter.limit().await.unwrap() < FIRST_LIMIT, lowers);
    }
}

#[tokio::test(start_paused = true)]
async fn requests_that_are_ready_take_their_slots_before_a_handler_that_never_yields_runs() {
    let handler = service_fn(async |_: Request| Ok::<_, Infallible>(Response::new(Body::empty())));
    let service = one_slot().wait_up_to(ms(0)).layer(handler);
    let answers = join_all([(); 3].map(|()| service.clone().oneshot(empty(to("/"))))).await;
    let statuses: Vec<_> = answers.iter().flatten().map(|it| it.status().as_u16()).collect();
    assert_eq!(statuses, [200, 503, 503]);
}

#[tokio::test]
async fn only_handlers_that_compute_for_long_go_on_paying_for_that() {
    for (computes, yields) in [(Duration::ZERO, false), (Duration::from_micros(200), true)] {
        let handler = service_fn(move |_: Request| async move {
            thread::sleep(computes);
            Ok::<_, Infallible>(Response::new(Body::empty()))
        });
        let mut service = ConcurrencyLayer::adaptive().layer(handler);
        let mut yielded = 0;
        for _ in 0..2_000 {
            let mut response = pin!(service.call(empty(to("/"))));
            if response.as_mut().now_or_never().is_none() {
                yielded += 1;
                response.await.unwrap();
            }
        }
        assert_eq!(yielded == 2_000, yields, "{yielded}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_dry_run_learns_and_reports_but_refuses_and_delays_nobody() {
    let (limiter, log) =
        (ConcurrencyLimiter::adaptive("trial").dry_run(true).build(), Log::start());
    let app = routes().layer(ConcurrencyLayer::global(&limiter));
    load(100, 30, async || {
        let answer = send(&app, to("/200/50")).await;
        assert_eq!((answer.status, answer.took), (200, ms(50)));
    })
    .await;
    assert!(log.take().iter().any(|line| line.contains("would refuse")));
    assert!(limiter.limit().await.unwrap() >= 100);
}

#[tokio::test(start_paused = true)]
async fn it_reports_its_limit_its_baseline_and_why_it_moved() {
    let (recorder, log) = (PrometheusBuilder::new().build_recorder(), Log::start());
    let _installed = set_default_local_recorder(&recorder);
    let limiter = adaptive();
    flood(&limiter, Key::SHARED, 10).await;
    let (scrape, limit) = (recorder.handle().render(), limiter.limit().await.unwrap());
    for line in [
        &format!("weir_limit{{limiter=\"shield\"}} {limit}\n"),
        "weir_baseline_seconds{limiter=\"shield\"} 0.05",
        "weir_limit_moves_total{limiter=\"shield\",why=\"dip\"} ",
    ] {
        assert!(scrape.contains(line), "{line} is not in {scrape}");
    }
    let first = log.take().into_iter().find(|line| line.contains("the limit moved")).unwrap();
    assert!(first.contains("limiter=\"shield\" from=32 to=64 why=\"growth\" latency="), "{first}");
}
