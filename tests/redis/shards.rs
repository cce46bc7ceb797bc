//! Redis as several servers: behind one address, and as a cluster with members that fail.

use std::time::Duration;

use futures_util::future::join_all;
use tower_weir::{Key, OnFailure, RateLimiter, Reason, redis::RedisBackend};

use crate::{
    redis_server::{RedisCluster, RedisServer, wait_until},
    suite,
    support::{
        Logs, calls, eventually, keys, millis, node, passes, quota, rate, slots, strict_rate,
        strict_slots,
    },
};

const SECOND: Duration = Duration::from_secs(1);

/// Each load is the first that its node sees, so none can rely on what another found out.
pub async fn is_exact_for_many_users_at_once(new_node: impl Fn() -> RedisBackend) {
    // Each user's requests are spread over the batches, so that these start with different users.
    let users = || (0..20_u32).flat_map(|round| (0..20).map(move |user| (user + round) % 20));
    let count = |reasons: Vec<Result<(), Reason>>| {
        assert!(!reasons.contains(&Err(Reason::Unavailable)));
        reasons.iter().flatten().count()
    };

    let limiter = rate(&new_node(), "one rule", "5/h");
    let ask = async |user| limiter.try_acquire(user).await.map_err(|refusal| refusal.reason());
    assert_eq!(count(join_all(users().map(ask)).await), 100);

    let backend = new_node();
    let (per_user, per_pair) = (rate(&backend, "user", "5/h"), rate(&backend, "pair", "50/h"));
    let ask = async |user: u32| {
        let rules = [(&per_pair, Key::from(user / 2)), (&per_user, user.into())];
        let turn = RateLimiter::reserve_all(rules, 1, Duration::ZERO).await;
        turn.map(drop).map_err(|refusal| refusal.reason())
    };
    assert_eq!(count(join_all(users().map(ask)).await), 100);
    for pair in 0..10 {
        assert_eq!(per_pair.peek(pair).await.unwrap().remaining(), 40);
    }

    let pool = slots(&new_node(), "pool", 2);
    let permits = join_all(users().map(|user| pool.try_acquire(user))).await;
    let entries = permits.iter().map(|it| it.as_ref().map(drop).map_err(|it| it.reason()));
    assert_eq!(count(entries.collect()), 40);
}

/// It answers `CROSSSLOT` and never redirects, as the one endpoint of a hosted cluster does.
fn owner_of_every_slot() -> RedisServer {
    let server = RedisCluster::member("");
    RedisCluster::give_slots(&server, (0, 16_383));
    wait_until("it serves", || server.cli(&["CLUSTER", "INFO"]).contains("cluster_state:ok"));
    server
}

#[tokio::test]
async fn one_endpoint_that_refuses_calls_across_slots_is_exact_and_never_unavailable() {
    let (server, logs) = (owner_of_every_slot(), Logs::capture());
    is_exact_for_many_users_at_once(|| node(server.url())).await;
    let text = logs.text();
    assert!(text.contains("several shards") && !text.contains("is down"), "{text}");
    suite::run_on(&server.url()).await;
}

#[tokio::test]
async fn a_member_of_a_cluster_that_is_named_as_one_server_leads_to_the_others() {
    let cluster = RedisCluster::start(false);
    is_exact_for_many_users_at_once(|| node(cluster.nodes[1].url())).await;
    assert!(cluster.nodes.iter().all(|node| keys(node).len() > 5));
}

#[tokio::test]
async fn one_server_keeps_its_batches_unless_it_is_said_to_be_shards() {
    for (is_sharded, script_calls) in [(None, 1..5), (Some(false), 1..5), (Some(true), 100..101)] {
        let server = RedisServer::start();
        let builder = RedisBackend::builder(server.url());
        let builder = is_sharded.into_iter().fold(builder, |builder, it| builder.sharded(it));
        let limiter = rate(&builder.build().unwrap(), "batch", "1/h");
        limiter.try_acquire("loads the script").await.unwrap();
        server.cli(&["CONFIG", "RESETSTAT"]);
        let decisions = join_all((0..100).map(|key| limiter.try_acquire(key))).await;
        assert!(decisions.iter().all(Result::is_ok));
        // Each call of the rate script asks for the time.
        assert!(script_calls.contains(&calls(&server, "time")), "{is_sharded:?}");
        assert_eq!(calls(&server, "eval") > 0, is_sharded.is_none(), "it finds out unless told");
        assert_eq!(keys(&server).len(), 101, "finding out leaves nothing behind");
    }
}

async fn with_each_master_down(fail: fn(&mut RedisServer)) {
    // One of the masters holds the limiter's stored quota.
    for down in 0..3 {
        let mut cluster = RedisCluster::with_config(false, "cluster-require-full-coverage no");
        let users = cluster.key_on_each_master("shard");
        let nodes = [(); 2].map(|()| node(cluster.url()));
        let limiters = nodes.each_ref().map(|node| {
            strict_rate(node, "shard", "1/h").on_failure(OnFailure::Allow).deadline(SECOND).build()
        });
        let pools = nodes.each_ref().map(|node| {
            strict_slots(node, "shard", 1).on_failure(OnFailure::Allow).deadline(SECOND).build()
        });
        limiters[0].set_quota(quota("4/h")).await.unwrap();
        assert_eq!(limiters[1].quota().await.unwrap(), quota("4/h"));

        fail(&mut cluster.nodes[down]);
        let fails = join_all(limiters.iter().map(|limiter| passes(limiter, &users[down], 9)));
        let fail_too = join_all(pools.iter().map(|pool| pool.try_acquire(&users[down])));
        let (passed, permits) = tokio::join!(fails, fail_too);
        assert_eq!((passed, permits.iter().flatten().count()), (vec![9, 9], 2));
        // Long enough for the stored quota to be due for reading again.
        tokio::time::sleep(millis(400)).await;
        for user in users.iter().filter(|user| **user != users[down]) {
            let passed = join_all(limiters.iter().map(|limiter| passes(limiter, user, 9))).await;
            let permits = join_all(pools.iter().map(|pool| pool.try_acquire(user))).await;
            assert_eq!((passed.iter().sum(), permits.iter().flatten().count()), (4, 1), "{down}");
            assert_eq!(limiters[0].peek(user).await.unwrap().remaining(), 0, "{down}");
        }
        assert!(limiters.iter().all(RateLimiter::is_backend_down));
    }
}

#[tokio::test]
async fn a_master_that_is_dead_takes_only_its_own_keys_with_it() {
    with_each_master_down(RedisServer::kill).await;
}

#[tokio::test]
async fn a_master_that_is_frozen_takes_only_its_own_keys_with_it() {
    with_each_master_down(|master| master.freeze()).await;
}

#[tokio::test]
async fn what_passed_while_a_master_was_frozen_is_charged_to_it_though_another_is_still_down() {
    let cluster = RedisCluster::with_config(false, "cluster-require-full-coverage no");
    let users = cluster.key_on_each_master("shard");
    let [limiter, other] = [(); 2].map(|()| {
        let builder = strict_rate(&node(cluster.url()), "shard", "5/h").deadline(SECOND);
        builder.on_failure(OnFailure::Local).build()
    });
    for (user, master) in users.iter().zip(&cluster.nodes).take(2) {
        assert_eq!(passes(&limiter, user, 1).await, 1);
        master.freeze();
        assert_eq!(passes(&limiter, user, 9).await, 4);
    }
    for (user, master) in users.iter().zip(&cluster.nodes).take(2) {
        assert!(limiter.is_backend_down());
        master.thaw();
        let is_spent = async || other.peek(user).await.is_ok_and(|left| left.remaining() == 0);
        eventually("it is charged", is_spent).await;
    }
    eventually("both are back", async || !limiter.is_backend_down()).await;
}

#[tokio::test]
async fn a_host_that_has_left_the_cluster_is_passed_over() {
    let (cluster, left) = (RedisCluster::start(false), RedisCluster::member(""));
    let hosts = [left.port, cluster.nodes[0].port].map(|port| format!("127.0.0.1:{port}"));
    let url = format!("redis+cluster://{}", hosts.join(","));
    is_exact_for_many_users_at_once(|| node(&url)).await;

    let alone = rate(&node(format!("redis+cluster://{}", hosts[0])), "alone", "1/h");
    let error = alone.peek("k").await.unwrap_err().to_string();
    assert!(error.contains("knows of any slots"), "{error}");
}

#[tokio::test]
async fn no_request_notices_a_replica_that_is_frozen_when_the_node_starts() {
    let cluster = RedisCluster::start(true);
    cluster.nodes[3].freeze();
    let (frozen, live) = (cluster.nodes[3].port, cluster.nodes[0].port);
    for url in [cluster.url(), format!("redis+cluster://127.0.0.1:{frozen},127.0.0.1:{live}")] {
        // To wait for the replica would take the whole deadline, and be a refusal.
        let limiter = strict_rate(&node(&url), &url, "1/h").deadline(SECOND).build();
        let decisions = join_all((0..50).map(|key| limiter.try_acquire(key))).await;
        assert!(decisions.iter().all(Result::is_ok), "{url}");
    }
}
