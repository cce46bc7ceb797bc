//! Lists and temporary quotas where Redis itself matters: its clock, its size, its rights and its outages.

use std::time::Duration;

use tower_weir::{ConcurrencyLimiter, ErrorKind, ManualClock, RateLimiter, redis::RedisBackend};

use crate::{
    each_backend::on_redis,
    envoy::Envoy,
    redis_server::{RedisCluster, RedisServer},
    support::{
        Logs, calls, eventually, keys, millis, node, passes, quota, rate, slots, strict_rate,
    },
    twemproxy::Twemproxy,
};

const HOUR: Duration = Duration::from_secs(3_600);

async fn listed(limiter: &RateLimiter) -> Vec<String> {
    limiter.special_keys().await.unwrap().iter().map(|(key, _)| key.to_string()).collect()
}

#[tokio::test]
async fn temporary_values_reach_other_nodes_and_end_by_the_clock_of_redis_with_no_node_running() {
    let server = RedisServer::start();
    let both = || (rate(&node(server.url()), "api", "1/h"), slots(&node(server.url()), "api", 1));
    for (key, lasts) in [("long", HOUR), ("brief", millis(300))] {
        let (limiter, pool) = both();
        limiter.set_temporary_quota_for(key, quota("5/h"), lasts).await.unwrap();
        pool.set_temporary_limit_for(key, 5, lasts).await.unwrap();
    }
    eventually("the brief ones have left nothing", async || keys(&server).len() == 2).await;

    let (limiter, pool) = both();
    assert_eq!((passes(&limiter, "long", 9).await, passes(&limiter, "brief", 9).await), (5, 1));
    assert_eq!(listed(&limiter).await, ["long"]);
    let left = pool.status("long").await.unwrap().temporary_for().unwrap();
    assert!(left < HOUR && left > HOUR / 2, "{left:?}");
    assert_eq!(pool.limit_in_force("brief").await.unwrap(), 1);
}

#[tokio::test]
async fn a_temporary_value_holds_in_an_outage_and_ends_in_it() {
    let (mut server, clock) = (RedisServer::start(), ManualClock::new());
    let backend = || on_redis(&server.url(), "weir", &clock);
    rate(&backend(), "api", "2/min")
        .set_temporary_quota_for("k", quota("6/min"), HOUR)
        .await
        .unwrap();
    slots(&backend(), "api", 2).set_temporary_limit_for("k", 6, HOUR).await.unwrap();
    let limiter =
        RateLimiter::builder("api", quota("2/min")).backend(backend()).deadline(HOUR).build();
    let pool = ConcurrencyLimiter::builder("api", 2).backend(backend()).deadline(HOUR).build();
    let admitted = async || {
        let mut held = Vec::new();
        while let Ok(permit) = pool.try_acquire("k").await {
            held.push(permit);
        }
        (passes(&limiter, "k", 9).await, held.len())
    };
    assert_eq!(admitted().await, (6, 6));

    server.kill();
    clock.advance(HOUR / 2);
    assert_eq!(admitted().await, (6, 6));
    let failed = limiter.set_temporary_quota_for("k", quota("9/min"), 9 * HOUR).await.unwrap_err();
    assert_eq!(failed.kind(), ErrorKind::Unavailable);
    assert_eq!(limiter.special_keys().await.unwrap_err().kind(), ErrorKind::Unavailable);
    clock.advance(HOUR / 2);
    assert_eq!(admitted().await, (2, 2));
}

#[tokio::test]
async fn a_stock_goes_with_its_temporary_quota() {
    let (server, clock) = (RedisServer::start(), ManualClock::new());
    let backend = on_redis(&server.url(), "weir", &clock);
    let limiter = strict_rate(&backend, "sku", "0/s").fetch_ahead().build();
    limiter.set_temporary_quota_for("k", quota("100000/s"), millis(100)).await.unwrap();
    assert_eq!(passes(&limiter, "k", 2_000).await, 2_000);
    assert!(calls(&server, "evalsha") < 1_000, "nothing was fetched ahead");
    clock.advance(millis(100));
    assert_eq!(passes(&limiter, "k", 50).await, 0);
}

#[tokio::test]
async fn a_list_goes_through_many_counters_in_short_steps() {
    const FILL: &str = "for n = 1, 30000 do local key = 'weir:1:rate:{api:' .. n .. '}' \
        redis.call('SET', key, 'x') redis.call('SET', key .. ':more', redis.call('GET', KEYS[1])) end";
    let server = RedisServer::start();
    let limiter = strict_rate(&node(server.url()), "api", "1/month");
    let limiter = limiter.lockout(HOUR, HOUR).build();
    assert_eq!(passes(&limiter, "locked", 2).await, 1);
    server.cli(&["EVAL", FILL, "1", "weir:1:rate:{api:locked}:more"]);
    for key in 1..=300 {
        limiter.block(key * 100, HOUR).await.unwrap();
    }
    server.cli(&["CONFIG", "RESETSTAT"]);

    assert_eq!(listed(&limiter).await.len(), 300);
    assert!(calls(&server, "scan") > 50 && calls(&server, "keys") == 0);
    assert!(calls(&server, "evalsha") < 300, "keys that are only locked out were asked about");
}

#[tokio::test]
async fn a_prefix_is_no_pattern() {
    let server = RedisServer::start();
    let under = |prefix| {
        rate(&RedisBackend::builder(server.url()).prefix(prefix).build().unwrap(), "api", "1/h")
    };
    for prefix in ["a[b]*\\é", "ab"] {
        under(prefix).block(prefix.len(), HOUR).await.unwrap();
    }
    assert_eq!(listed(&under("a[b]*\\é")).await, ["8"]);
}

#[tokio::test]
async fn a_list_has_every_shard_that_can_be_reached_and_warns_of_the_others() {
    let mut cluster = RedisCluster::with_config(false, "cluster-require-full-coverage no");
    let limiter = RateLimiter::builder("api", quota("1/h")).backend(node(cluster.url()));
    let (limiter, keys) =
        (limiter.deadline(millis(5_000)).build(), cluster.key_on_each_master("api"));
    for key in &keys {
        limiter.block(key, HOUR).await.unwrap();
    }
    assert_eq!(listed(&limiter).await.len(), 3);

    let logs = Logs::capture();
    for down in 0..2 {
        cluster.nodes[down].kill();
        let mut reachable = keys[down + 1..].to_vec();
        reachable.sort();
        assert_eq!(listed(&limiter).await, reachable);
    }
    assert!(logs.text().contains("lacks those on shards that are down"), "{}", logs.text());
}

#[tokio::test]
async fn the_documented_rights_can_list_and_those_without_scan_are_told_the_fix() {
    let server = RedisServer::start();
    let manual = include_str!("../../docs/redis.md");
    let documented = manual.lines().find(|line| line.starts_with("ACL SETUSER")).unwrap();
    server.cli(&documented.split(' ').collect::<Vec<_>>());
    let limiter = rate(&node(server.url().replace("//", "//weir:PASSWORD@")), "api", "1/h");
    limiter.set_temporary_quota_for("k", quota("2/h"), HOUR).await.unwrap();
    assert_eq!(listed(&limiter).await, ["k"]);

    server.cli(&["ACL", "SETUSER", "weir", "-scan"]);
    let error = limiter.special_keys().await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Unsupported && error.to_string().contains("+scan"),
        "{error}"
    );
    assert_eq!(passes(&limiter, "k", 3).await, 2);
    assert!(!limiter.is_backend_down());
}

async fn behind_a_proxy(url: &str) {
    let limiter = rate(&node(url), "api", "1/h");
    for key in ["a", "b", "c", "d", "e", "f"] {
        limiter.set_temporary_quota_for(key, quota("2/h"), HOUR).await.unwrap();
        assert_eq!(passes(&limiter, key, 3).await, 2);
    }
    let error = limiter.special_keys().await.unwrap_err();
    assert!(error.to_string().contains("proxy"), "{error}");
    assert_eq!(passes(&limiter, "g", 3).await, 1);
}

#[tokio::test]
#[ignore = "needs Envoy: scripts/test-servers"]
async fn behind_envoy_temporary_quotas_work_and_a_list_is_an_error() {
    behind_a_proxy(&Envoy::before(&[(); 2].map(|()| RedisServer::start()), "30s").url()).await;
}

#[tokio::test]
#[ignore = "needs twemproxy: scripts/test-servers"]
async fn behind_twemproxy_temporary_quotas_work_and_a_list_is_an_error() {
    for shards in [1, 2] {
        let shards = Vec::from_iter((0..shards).map(|_| RedisServer::start()));
        behind_a_proxy(&Twemproxy::before(&shards, &["hash: murmur"]).url()).await;
    }
}
