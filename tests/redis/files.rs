//! Rules from a file that count in Redis.

use axum::{Router, body::Body, http::Request};
use futures_util::future::join_all;
use tower::ServiceExt;
use tower_weir::{Key, ManualClock, config::Limits, redis::RedisBackend};

use crate::{
    each_backend::on_redis,
    redis_server::{RedisCluster, RedisServer},
    support::{LONG, Logs, calls, eventually, keys, millis, node, quota, rate},
};

fn rule(settings: &str) -> String {
    format!("[rule.api]\nkey = 'all'\n{}", settings.replace("; ", "\n"))
}

fn node_on(backend: RedisBackend, file: &str) -> Limits {
    Limits::builder().redis(backend).deadline(LONG).parse(file).unwrap()
}

async fn send(limits: &Limits) -> axum::response::Response {
    let app = Router::new().fallback(async || "ok").layer(limits.layer());
    app.oneshot(Request::new(Body::empty())).await.unwrap()
}

async fn passes(limits: &Limits, tries: usize) -> usize {
    let mut passed = 0;
    for _ in 0..tries {
        passed += usize::from(send(limits).await.status() == 200);
    }
    passed
}

#[tokio::test]
async fn two_nodes_share_exact_counts_and_slots_while_both_reload() {
    let (server, cluster) = (RedisServer::start(), RedisCluster::start(false));
    for url in [server.url(), cluster.url()] {
        let file = |number: usize| {
            let (policy, ahead) = (["local", "refuse"][number % 2], !number.is_multiple_of(3));
            rule(&format!(
                "quota = '2000/100day fixed'; shared = true; on_failure = '{policy}'; fetch_ahead = {ahead}; \
                 [rule.slots]; key = 'all'; slots = {}; wait = '1min'; shared = true",
                2 + number % 2
            ))
        };
        let nodes = [(); 2].map(|()| node_on(node(&url), &file(0)));
        let mut passed = 0;
        for number in 1..=100 {
            let reload =
                async { nodes.iter().for_each(|node| node.replace(&file(number)).unwrap()) };
            let crowd = join_all([0, 0, 1].map(|at| passes(&nodes[at], 5)));
            passed += tokio::join!(crowd, reload).0.iter().sum::<usize>();
        }
        assert_eq!(passed, 1_500);
        // From code, under the rule's name.
        let (counts, pool) = (
            rate(&node(&url), "api", "2000/100day fixed"),
            nodes[0].concurrency_limiter("slots").unwrap(),
        );
        eventually("the stocks and slots are back", async || {
            counts.status(Key::SHARED).await.unwrap().used() == 1_500
                && pool.in_use(Key::SHARED).await.unwrap() == 0
        })
        .await;
    }
}

#[tokio::test]
async fn a_reload_in_an_outage_keeps_what_the_node_knows_and_owes() {
    let mut server = RedisServer::with_config("appendonly yes\nappendfsync always");
    let with = |count, policy| {
        rule(&format!("quota = '{count}/day fixed'; shared = true; on_failure = '{policy}'"))
    };
    let limits = node_on(node(server.url()), &with(10, "local"));
    assert_eq!(passes(&limits, 6).await, 6);
    server.kill();
    for (count, policy, expected) in
        [(10, "local", 4), (12, "refuse", 0), (12, "allow", 20), (13, "local", 3)]
    {
        limits.replace(&with(count, policy)).unwrap();
        assert_eq!(passes(&limits, 20).await, expected, "{count} under {policy}");
    }
    server.restart();
    let counts = rate(&node(server.url()), "api", "20/day fixed");
    eventually("Redis is told", async || {
        counts.status(Key::SHARED).await.is_ok_and(|it| it.used() == 13)
    })
    .await;
}

#[tokio::test]
async fn a_rule_that_leaves_redis_in_an_outage_still_tells_it_and_goes_on_if_it_comes_back() {
    let mut server = RedisServer::start();
    let with = |shared| rule(&format!("quota = '10/day fixed'; shared = {shared}"));
    let limits = node_on(node(server.url()), &with(true));
    server.kill();
    assert_eq!(passes(&limits, 6).await, 6);
    for (shared, expected) in [(false, 10), (true, 4), (false, 10), (false, 0)] {
        limits.replace(&with(shared)).unwrap();
        assert_eq!(passes(&limits, 20).await, expected);
    }
    server.restart();
    let counts = rate(&node(server.url()), "api", "10/day fixed");
    eventually("Redis is told", async || {
        counts.status(Key::SHARED).await.is_ok_and(|it| it.used() == 10)
    })
    .await;
}

#[tokio::test]
async fn fetching_ahead_is_switched_on_and_off_and_a_stock_goes_back() {
    let (server, clock) = (RedisServer::start(), ManualClock::new());
    let with =
        |ahead| rule(&format!("quota = '1M/day fixed'; shared = true; fetch_ahead = {ahead}"));
    let limits = node_on(on_redis(&server.url(), "weir", &clock), &with(false));
    for ahead in [false, true, false] {
        limits.replace(&with(ahead)).unwrap();
        assert_eq!(passes(&limits, 500).await, 500);
        // Whatever was in stock has run out.
        clock.advance(millis(250));
        let before = calls(&server, "evalsha");
        assert_eq!(passes(&limits, 500).await, 500);
        assert_eq!(calls(&server, "evalsha") - before < 500, ahead);
    }
    let counts = rate(&on_redis(&server.url(), "weir", &clock), "api", "1M/day fixed");
    eventually("only what was spent is charged", async || {
        counts.status(Key::SHARED).await.unwrap().used() == 3_000
    })
    .await;
}

#[tokio::test]
async fn a_move_to_or_from_redis_starts_afresh_and_a_stored_quota_can_be_seen() {
    let server = RedisServer::start();
    let with = |shared| rule(&format!("quota = '3/day'; shared = {shared}"));
    let limits = node_on(node(server.url()), &with(false));
    assert_eq!((passes(&limits, 9).await, keys(&server).len()), (3, 0));
    limits.replace(&with(true)).unwrap();
    assert_eq!((passes(&limits, 9).await, keys(&server).len()), (3, 1));

    assert_eq!(limits.overridden().await.unwrap(), [""; 0]);
    rate(&node(server.url()), "api", "1/h").set_quota(quota("5/day")).await.unwrap();
    let logs = Logs::capture();
    assert_eq!(limits.overridden().await.unwrap(), ["api"]);
    assert_eq!(passes(&limits, 9).await, 2);
    assert_eq!(logs.text().matches("stands in front of the file's").count(), 1);
    limits.replace(&with(false)).unwrap();
    assert_eq!(passes(&limits, 9).await, 3);
}
