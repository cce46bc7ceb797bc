//! Several nodes on one Redis, on Redis's own clock.

use std::time::Duration;

use axum::{Router, body::Body, routing::get};
use futures_util::future::join_all;
use http::Request;
use tower::ServiceExt;
use tower_weir::{Key, LocalBackend, RateLimitLayer, RateLimiter, Rule, redis::RedisBackend};

use crate::{
    redis_server::{RedisCluster, RedisServer},
    support::{Logs, calls, keys, millis, node, passes, quota, rate, slots, strict_rate, within},
};

const SECOND: Duration = Duration::from_secs(1);

#[tokio::test]
async fn two_nodes_share_one_budget() {
    let server = RedisServer::start();
    let nodes = [0, 1].map(|_| rate(&node(server.url()), "sku", "50/h"));
    let decisions = join_all((0..2_000).map(|buyer| nodes[buyer % 2].try_acquire(1))).await;
    assert_eq!(decisions.iter().flatten().count(), 50);
    assert!(calls(&server, "evalsha") < 100, "calls that gather go out together");
}

#[tokio::test]
async fn nodes_with_different_algorithms_admit_both_quotas_at_most() {
    let server = RedisServer::start();
    let nodes = ["5/h", "5/h sliding"].map(|text| rate(&node(server.url()), "deploy", text));
    let mut passed = 0;
    for limiter in nodes.iter().cycle().take(100) {
        passed += passes(limiter, "k", 1).await;
    }
    assert_eq!(passed, 10);
}

#[tokio::test]
async fn limiters_of_one_name_and_two_rates_on_one_backend_get_a_warning() {
    let (logs, server) = (Logs::capture(), RedisServer::start());
    let backend = node(server.url());
    for limiter in &["1/h", "1/h burst=5", "100/s", "100/s"].map(|text| rate(&backend, "api", text))
    {
        limiter.try_acquire("k").await.ok();
    }
    assert_eq!(logs.text().matches("two limiters of one name").count(), 1);
}

#[tokio::test]
async fn a_stored_quota_is_for_all_of_them_and_gets_none() {
    let (logs, server) = (Logs::capture(), RedisServer::start());
    let backend = node(server.url());
    let [changed, other] = [(); 2].map(|()| rate(&backend, "api", "1/h"));
    changed.set_quota(quota("100/s")).await.unwrap();
    changed.try_acquire("k").await.unwrap();
    other.try_acquire("k").await.unwrap();
    assert!(!logs.text().contains("two limiters of one name"));
}

/// Paused time is the one clock that a test can set for a node without handing it to the backend.
#[tokio::test]
async fn a_node_whose_clock_is_a_minute_ahead_gains_nothing() {
    let server = RedisServer::start();
    let on_time = rate(&node(server.url()), "skew", "2/min");
    assert_eq!(passes(&on_time, "k", 3).await, 2);

    tokio::time::pause();
    tokio::time::advance(SECOND * 60).await;
    let ahead = rate(&node(server.url()), "skew", "2/min");
    tokio::time::advance(SECOND * 60).await;
    tokio::time::resume();
    assert_eq!(passes(&ahead, "k", 3).await, 0);
    assert_eq!((passes(&ahead, "other", 1).await, passes(&on_time, "other", 3).await), (1, 1));
}

#[tokio::test]
async fn a_backend_with_a_clock_never_asks_redis_for_the_time() {
    let server = RedisServer::start();
    server.cli(&["ACL", "SETUSER", "default", "-time"]);
    let backend =
        RedisBackend::builder(server.url()).clock(tower_weir::Clock::system()).build().unwrap();
    assert_eq!(passes(&rate(&backend, "own-clock", "2/min"), "k", 3).await, 2);
    assert!(slots(&backend, "own-clock", 1).try_acquire("k").await.is_ok());
}

#[tokio::test]
async fn a_flood_on_a_spent_key_seldom_reaches_redis() {
    let server = RedisServer::start();
    let limiter = rate(&node(server.url()), "flood", "1/h");
    assert_eq!(passes(&limiter, "k", 20_000).await, 1);
    assert!(calls(&server, "evalsha") < 200);
}

#[tokio::test]
async fn every_node_admits_a_refused_key_within_a_second_of_a_change() {
    let server = RedisServer::start();
    let [operator, other] = [0, 1].map(|_| rate(&node(server.url()), "raise", "1/h"));
    let is_admitted = async || other.try_acquire("k").await.is_ok();

    assert_eq!(passes(&other, "k", 3).await, 1);
    operator.set_quota(quota("2/h")).await.unwrap();
    within(SECOND, "the limiter's quota is raised", is_admitted).await;

    assert_eq!(passes(&other, "k", 3).await, 0);
    operator.set_quota_for("k", quota("3/h")).await.unwrap();
    within(SECOND, "the key's quota is raised", is_admitted).await;

    assert_eq!(passes(&other, "k", 3).await, 0);
    operator.reset("k").await.unwrap();
    within(SECOND, "the key is reset", is_admitted).await;
}

#[tokio::test]
async fn a_node_that_was_idle_does_not_use_an_old_quota() {
    let server = RedisServer::start();
    let [operator, idle] = [0, 1].map(|_| rate(&node(server.url()), "idle", "9/h"));
    assert_eq!(passes(&idle, "k", 1).await, 1);
    operator.set_quota(quota("0/h")).await.unwrap();
    tokio::time::sleep(SECOND).await;
    assert_eq!(join_all((0..5).map(|_| idle.try_acquire("k"))).await.iter().flatten().count(), 0);
}

#[tokio::test]
async fn quotas_and_limits_outlive_the_nodes() {
    let server = RedisServer::start();
    {
        let backend = node(server.url());
        let (limiter, pool) = (rate(&backend, "kept", "1/h"), slots(&backend, "kept", 9));
        limiter.set_quota(quota("2/h")).await.unwrap();
        limiter.set_quota_for("vip", quota("3/h sliding")).await.unwrap();
        pool.set_limit(0).await.unwrap();
        pool.set_limit_for("vip", 1).await.unwrap();
    }
    for key in keys(&server) {
        assert_eq!(server.cli(&["TTL", &key]), "-1", "{key}");
    }
    let backend = node(server.url());
    let (limiter, pool) = (rate(&backend, "kept", "1/h"), slots(&backend, "kept", 9));
    assert_eq!((passes(&limiter, "k", 5).await, passes(&limiter, "vip", 5).await), (2, 3));
    let held =
        [pool.try_acquire("k").await, pool.try_acquire("vip").await, pool.try_acquire("vip").await];
    assert_eq!(held.map(|permit| permit.is_ok()), [false, true, false]);
}

#[tokio::test]
async fn a_raised_limit_lets_another_nodes_waiter_in() {
    let server = RedisServer::start();
    let [operator, other] = [0, 1].map(|_| slots(&node(server.url()), "raise", 1));
    let _permit = operator.acquire("k").await.unwrap();
    let raise = async {
        tokio::time::sleep(millis(100)).await;
        operator.set_limit(2).await.unwrap();
    };
    assert!(tokio::join!(other.acquire_within("k", SECOND * 3), raise).0.is_ok());
}

#[tokio::test]
async fn rules_over_several_slots_are_all_or_nothing_and_local_ones_go_first() {
    let cluster = RedisCluster::start(false);
    let backend = node(cluster.url());
    let (user, sku) = (rate(&backend, "user", "2/h"), rate(&backend, "sku", "1/h"));
    let address = rate(&LocalBackend::new(), "address", "31/h");
    let app = Router::new().route("/{sku}", get(async || "ok")).layer(RateLimitLayer::all([
        Rule::new(&user, |req| req.header("user-id")),
        Rule::new(&sku, |req| req.uri.path().strip_prefix('/').map(String::from)),
        Rule::global(&address),
    ]));
    let buy = async |user: u32, sku: u32| {
        let request = Request::get(format!("/{sku}")).header("user-id", user).body(Body::empty());
        app.clone().oneshot(request.unwrap()).await.unwrap().status().as_u16()
    };
    for number in 0..30 {
        assert_eq!((buy(number, number).await, buy(number, number).await), (200, 429));
        assert_eq!(user.peek(number).await.unwrap().remaining(), 1);
    }
    assert!(cluster.nodes.iter().all(|node| keys(node).len() >= 5), "keys spread over the masters");

    assert_eq!(buy(0, 100).await, 200);
    let scripts_run = || cluster.nodes.iter().map(|node| calls(node, "evalsha")).sum::<u64>();
    let before = scripts_run();
    assert_eq!(buy(200, 200).await, 429);
    assert_eq!(scripts_run(), before);
}

/// In turn, the buyers that are refused would hold the product's tokens while the others ask.
#[tokio::test]
async fn rules_on_one_server_are_decided_in_one_step() {
    let server = RedisServer::start();
    let backend = node(server.url());
    for text in ["50/h", "50/h sliding"] {
        let (sku, user, all) = (
            rate(&backend, text, text),
            rate(&backend, "user", "1/day"),
            rate(&backend, "all", "999/h"),
        );
        let buy = |buyer: u32| {
            let keys = [(&sku, Key::from(1)), (&user, (text, buyer).into()), (&all, text.into())];
            RateLimiter::reserve_all(keys, 1, Duration::ZERO)
        };
        let one_pushy_buyer_then_others =
            (0..400).map(|request| buy(if request < 300 { 0 } else { request }));
        let turns = join_all(one_pushy_buyer_then_others).await;
        assert_eq!(turns.iter().flatten().count(), 50, "{text}");
        assert_eq!(all.peek(text).await.unwrap().remaining(), 949);
        assert_eq!(buy(0).await.unwrap_err().limiter(), "user", "the longest wait");
    }
    assert!(keys(&server).iter().all(|key| !key.contains("refund")));

    let twice = rate(&backend, "twice", "1/h");
    assert!(
        RateLimiter::reserve_all([(&twice, "k"), (&twice, "k")], 1, Duration::ZERO).await.is_err()
    );
    assert_eq!(passes(&twice, "k", 2).await, 1);
}

#[tokio::test]
async fn a_rule_on_trial_is_no_part_of_that_step() {
    let server = RedisServer::start();
    let backend = node(server.url());
    let trial = strict_rate(&backend, "trial", "1/h").dry_run(true).build();
    let rules = [&trial, &rate(&backend, "api", "3/h")];
    for attempt in 0..5 {
        let turn = RateLimiter::reserve_all(rules.map(|it| (it, "k")), 1, Duration::ZERO).await;
        assert_eq!(turn.is_ok(), attempt < 3);
    }
}

#[test]
fn a_backend_outlives_the_runtime_that_it_connected_on() {
    let server = RedisServer::start();
    let backend = node(server.url());
    let (limiter, pool) = (rate(&backend, "runtimes", "3/h"), slots(&backend, "runtimes", 1));
    for passed in [2, 1, 0] {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            assert_eq!(passes(&limiter, "k", 2).await, passed);
            drop(pool.try_acquire("k").await.unwrap());
            backend.flush().await;
        });
    }
}
