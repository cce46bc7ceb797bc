//! The warnings for one count that is kept under two quotas.

use axum::Router;
use tokio::time::sleep;
use tower_weir::{LocalBackend, RateLimitLayer, RateLimiter, Rule};

use crate::{
    crowds::{on_each_backend, quota, secs},
    support::{Log, app, by_user, from_user, passes, send},
};

/// Each request names its own quota.
fn by_request(limiter: &RateLimiter) -> Router {
    let rule = Rule::new(limiter, by_user);
    app(RateLimitLayer::all(
        [rule.quota(|req| Some(quota(req.headers["quota"].to_str().unwrap())))],
    ))
}

async fn ask(app: &Router, user: &str, quotas: &[&str]) {
    for text in quotas {
        send(app, from_user(user).header("quota", *text)).await;
        sleep(secs(1)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_quota_that_goes_back_and_forth_gets_one_warning() {
    for (backend, limiter) in on_each_backend("1/s") {
        let (log, app) = (Log::start(), by_request(&limiter));
        ask(&app, "alice", &["5/h", "100/s"].repeat(10)).await;
        let [warning] = &log.warnings()[..] else { panic!("{backend}: not one warning") };
        assert!(warning.contains("goes back and forth"), "{warning}");
        assert!(warning.contains("limiter=\"api\"") && !warning.contains("alice"), "{warning}");

        for user in ["alice", "bob"] {
            ask(&app, user, &["5/h", "100/s"].repeat(50)).await;
        }
        assert_eq!(log.warnings(), [""; 0], "{backend}");
    }
}

#[tokio::test(start_paused = true)]
async fn keys_on_different_plans_get_no_warning_though_each_upgrades_and_downgrades() {
    for (backend, limiter) in on_each_backend("1/s") {
        let (log, app) = (Log::start(), by_request(&limiter));
        for _ in 0..30 {
            ask(&app, "free", &["5/h"]).await;
            ask(&app, "pro", &["100/s"]).await;
        }
        for user in 0..300 {
            ask(&app, &user.to_string(), &["5/h", "5/h", "100/s", "100/s", "5/h", "5/h"]).await;
        }
        assert_eq!(log.warnings(), [""; 0], "{backend}");
    }
}

fn on(backend: &LocalBackend, text: &str) -> RateLimiter {
    RateLimiter::builder("api", quota(text)).backend(backend.clone()).build()
}

#[tokio::test]
async fn a_limiter_that_replaces_its_namesake_keeps_the_count_and_gets_no_warning() {
    let (log, backend) = (Log::start(), LocalBackend::new());
    let mut limiter = on(&backend, "5/day");
    assert_eq!(passes(&limiter, "alice", 9).await, 5);
    // The old one is dropped only after the new one is built.
    limiter = on(&backend, "8/day");
    assert_eq!(passes(&limiter, "alice", 9).await, 3);

    let successor = on(&backend, "10/day");
    assert_eq!(passes(&successor, "alice", 9).await, 2);
    drop(limiter);
    assert_eq!(log.warnings(), [""; 0]);
}

#[tokio::test]
async fn namesakes_that_differ_get_one_warning_once_both_are_in_use() {
    let (log, backend) = (Log::start(), LocalBackend::new());
    let [hourly, fast] = ["5/h", "100/s"].map(|text| on(&backend, text));
    passes(&hourly, "alice", 3).await;
    assert_eq!(log.warnings(), [""; 0]);
    for _ in 0..3 {
        passes(&fast, "alice", 1).await;
        passes(&hourly, "alice", 1).await;
    }
    let [warning] = &log.warnings()[..] else { panic!("not one warning") };
    assert!(warning.starts_with("WARN two limiters of one name"), "{warning}");
}
