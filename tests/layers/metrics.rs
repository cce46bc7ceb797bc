//! What a Prometheus scrape shows.

use metrics::set_default_local_recorder;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use tokio::time::sleep;
use tower::ServiceExt;
use tower_weir::{
    ConcurrencyLayer, ConcurrencyLimiter, Key, LocalBackend, Rate, RateLimitLayer, RateLimiter,
    Reason, Refusal, Rule,
};

use crate::{
    remote::{Health, Remote},
    support::{app, by_user, empty, from_user, ms, send, statuses, to},
};

#[track_caller]
fn assert_shows(recorder: &PrometheusRecorder, lines: &[&str]) {
    let scrape = recorder.handle().render();
    for line in lines {
        assert!(scrape.lines().any(|shown| shown == *line), "no {line} in\n{scrape}");
    }
}

#[tokio::test(start_paused = true)]
async fn decisions_are_counted_by_limiter_and_outcome_and_never_by_key() {
    let quota = Rate::per_second(2).queue(1);
    let app = app(RateLimitLayer::all([
        Rule::new(RateLimiter::new("api", quota), by_user),
        Rule::new(RateLimiter::builder("trial", Rate::per_day(1)).dry_run(true).build(), by_user),
    ]));
    // After the limiters were built, as a program may do it.
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = set_default_local_recorder(&recorder);

    let requests = [(); 4].map(|()| tokio::spawn(send(&app, from_user("secret"))));
    sleep(ms(1)).await;
    assert_shows(&recorder, &[r#"weir_queue_length{limiter="api"} 1"#]);
    futures_util::future::join_all(requests).await;
    let expected = [
        r#"weir_decisions_total{limiter="api",outcome="admitted"} 1"#,
        r#"weir_decisions_total{limiter="api",outcome="delayed"} 1"#,
        r#"weir_decisions_total{limiter="api",outcome="refused"} 2"#,
        r#"weir_decisions_total{limiter="trial",outcome="admitted"} 1"#,
        r#"weir_decisions_total{limiter="trial",outcome="would_refuse"} 1"#,
        r#"weir_wait_seconds_sum{limiter="api"} 0.5"#,
        r#"weir_queue_length{limiter="api"} 0"#,
    ];
    assert_shows(&recorder, &expected);
    assert!(!recorder.handle().render().contains("secret"));
}

#[tokio::test(start_paused = true)]
async fn permits_and_waiters_are_counted_for_as_long_as_they_live() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = set_default_local_recorder(&recorder);
    let slots = ConcurrencyLimiter::new("export", 1);
    let app = app(ConcurrencyLayer::global(&slots).wait());

    let held = slots.acquire(Key::SHARED).await.unwrap();
    let [leaver, stayer] = [(); 2].map(|()| tokio::spawn(send(&app, to("/"))));
    sleep(ms(250)).await;
    let busy =
        [r#"weir_permits_in_use{limiter="export"} 1"#, r#"weir_queue_length{limiter="export"} 2"#];
    assert_shows(&recorder, &busy);

    leaver.abort();
    drop(held);
    stayer.await.unwrap();
    let at_rest = [
        r#"weir_permits_in_use{limiter="export"} 0"#,
        r#"weir_queue_length{limiter="export"} 0"#,
        r#"weir_decisions_total{limiter="export",outcome="admitted"} 1"#,
        r#"weir_decisions_total{limiter="export",outcome="delayed"} 1"#,
        r#"weir_wait_seconds_sum{limiter="export"} 0.25"#,
    ];
    assert_shows(&recorder, &at_rest);
}

#[tokio::test(start_paused = true)]
async fn keys_held_and_evictions_follow_the_table() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = set_default_local_recorder(&recorder);
    let backend = LocalBackend::builder().max_keys(2).build();
    let limiter = RateLimiter::builder("api", Rate::per_day(1)).backend(backend).build();
    let users = ["a", "b", "c", "d", "e", "e"].map(from_user);
    statuses(&app(RateLimitLayer::new(limiter, by_user)), users).await;
    let expected = [
        r#"weir_keys_held{limiter="api"} 2"#,
        r#"weir_evictions_total{limiter="api"} 3"#,
        r#"weir_decisions_total{limiter="api",outcome="admitted"} 5"#,
        r#"weir_decisions_total{limiter="api",outcome="refused"} 1"#,
    ];
    assert_shows(&recorder, &expected);
}

#[tokio::test(start_paused = true)]
async fn a_remote_backends_time_and_failures_are_recorded() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = set_default_local_recorder(&recorder);
    let remote = Remote::default();
    let limiter = RateLimiter::builder("api", Rate::per_day(9)).backend(remote.clone()).build();
    let app = app(RateLimitLayer::global(limiter));
    for health in [Health::Up, Health::Slow(ms(125)), Health::Silent] {
        remote.server().health = health;
        assert_eq!(send(&app, to("/")).await.status, 200);
    }
    // The first request also reads the limiter's stored quota.
    let expected = [
        r#"weir_backend_seconds_count{limiter="api"} 4"#,
        r#"weir_backend_seconds_sum{limiter="api"} 0.375"#,
        r#"weir_backend_failures_total{limiter="api"} 1"#,
    ];
    assert_shows(&recorder, &expected);
}

#[tokio::test(start_paused = true)]
async fn a_dry_run_counts_whom_it_would_delay_and_no_wait() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = set_default_local_recorder(&recorder);
    let trial = RateLimiter::builder("trial", Rate::per_minute(1).queue(2)).dry_run(true).build();
    statuses(&app(RateLimitLayer::global(trial)), ["/"; 4].map(to)).await;
    let expected = [
        r#"weir_decisions_total{limiter="trial",outcome="admitted"} 1"#,
        r#"weir_decisions_total{limiter="trial",outcome="would_delay"} 2"#,
        r#"weir_decisions_total{limiter="trial",outcome="would_refuse"} 1"#,
    ];
    assert_shows(&recorder, &expected);
    let scrape = recorder.handle().render();
    assert!(!scrape.contains("delayed") && !scrape.contains("weir_wait_seconds"), "{scrape}");
}

#[tokio::test(start_paused = true)]
async fn decisions_that_waited_for_the_backend_are_counted_apart_from_those_of_a_stock() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = set_default_local_recorder(&recorder);
    let remote = Remote::new(Health::Slow(ms(1)));
    let builder = |name| RateLimiter::builder(name, Rate::per_day(9000)).backend(remote.clone());
    let limiters = [builder("plain").build(), builder("ahead").fetch_ahead().build()];
    let mut trips = [0; 2];
    for _ in 0..500 {
        for (limiter, trips) in limiters.iter().zip(&mut trips) {
            let mut decision = std::pin::pin!(limiter.try_acquire("sku"));
            if futures_util::poll!(decision.as_mut()).is_pending() {
                *trips += 1;
                decision.await.unwrap();
            }
        }
    }
    assert!(trips[0] == 500 && trips[1] < 20, "{trips:?}");
    let ahead = format!(r#"weir_backend_decisions_total{{limiter="ahead"}} {}"#, trips[1]);
    let expected = [
        r#"weir_backend_decisions_total{limiter="plain"} 500"#,
        r#"weir_decisions_total{limiter="ahead",outcome="admitted"} 500"#,
        &ahead,
    ];
    assert_shows(&recorder, &expected);
}

#[tokio::test(start_paused = true)]
async fn refusals_are_counted_by_reason_and_are_in_the_response() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = set_default_local_recorder(&recorder);
    let limiter = RateLimiter::new("api", Rate::per_day(1));
    let trial = RateLimiter::builder("trial", Rate::per_day(0)).dry_run(true).build();
    limiter.block("mallory", ms(1_000)).await.unwrap();
    let rates = RateLimitLayer::all([Rule::new(limiter, by_user), Rule::global(trial)]);
    let app = app(ConcurrencyLayer::global(0)).layer(rates);

    let mut reasons = Vec::new();
    for user in ["alice", "alice", "alice", "mallory"] {
        let response = app.clone().oneshot(empty(from_user(user))).await.unwrap();
        reasons.push(response.extensions().get::<Refusal>().unwrap().reason());
    }
    assert_eq!(reasons, [Reason::Closed, Reason::OverQuota, Reason::OverQuota, Reason::Blocked]);
    let expected = [
        r#"weir_refusals_total{limiter="concurrency",reason="closed"} 1"#,
        r#"weir_refusals_total{limiter="api",reason="over_quota"} 2"#,
        r#"weir_refusals_total{limiter="api",reason="blocked"} 1"#,
    ];
    assert_shows(&recorder, &expected);
    assert!(!recorder.handle().render().contains(r#"weir_refusals_total{limiter="trial""#));
}
