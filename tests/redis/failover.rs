//! Sentinel and Cluster move the data, and the backend follows within five seconds of the servers'
//! agreeing.

use std::time::Duration;

use tower_weir::{RateLimiter, Reason};

use crate::{
    redis_server::{RedisCluster, RedisSentinel, RedisServer},
    support::{eventually, keys, millis, node, passes, rate, slots, strict_rate, within},
};

const FOLLOWS_IN: Duration = Duration::from_secs(5);

/// With the usual deadline, since it decides when a connection is given up.
fn limiter(url: String) -> RateLimiter {
    strict_rate(&node(url), "move", "1000000/day").deadline(millis(250)).build()
}

/// Traffic goes on while the servers make up their minds.
async fn under_traffic(
    limiter: &RateLimiter,
    key: &str,
    what: &str,
    has_happened: impl Fn() -> bool,
) {
    let with_traffic = async || {
        let _ = limiter.try_acquire(key).await;
        has_happened()
    };
    eventually(what, with_traffic).await;
}

async fn follows_to(master: &RedisServer, limiter: &RateLimiter, key: &str) {
    let counter = format!("weir:1:rate:{{move:{key}}}");
    let counts_there = async || {
        master.cli(&["DEL", &counter]);
        limiter.try_acquire(key).await.is_ok() && master.cli(&["EXISTS", &counter]) == "1"
    };
    within(FOLLOWS_IN, "it counts on the new master", counts_there).await;
}

async fn through_a_sentinel_failover(cause: impl FnOnce(&mut RedisSentinel)) {
    let mut group = RedisSentinel::start();
    let limiter = limiter(group.url());
    follows_to(&group.servers[0], &limiter, "k").await;
    let spent = rate(&node(group.url()), "spent", "2/day");
    assert_eq!(passes(&spent, "k", 3).await, 2);
    eventually("the count is on the replica", async || {
        keys(&group.servers[1]).join(" ").contains("spent")
    })
    .await;

    cause(&mut group);
    under_traffic(&limiter, "k", "the replica is the master", || group.master() == 1).await;
    follows_to(&group.servers[1], &limiter, "k").await;
    assert_eq!(passes(&rate(&node(group.url()), "spent", "2/day"), "k", 3).await, 0);
}

#[tokio::test]
async fn it_follows_sentinel_when_the_master_dies() {
    through_a_sentinel_failover(|group| group.servers[0].kill()).await;
}

#[tokio::test]
async fn it_follows_sentinel_when_the_master_freezes() {
    through_a_sentinel_failover(|group| group.servers[0].freeze()).await;
}

/// The old master goes on taking writes, so no error tells of the change.
#[tokio::test]
async fn it_follows_a_sentinel_failover_that_an_operator_asks_for() {
    through_a_sentinel_failover(|group| {
        assert_eq!(group.sentinel.cli(&["SENTINEL", "FAILOVER", "weir"]), "OK")
    })
    .await;
}

/// The master that fails is the only node in the URL.
async fn through_a_cluster_failover(cause: impl FnOnce(&mut RedisServer)) {
    let mut cluster = RedisCluster::start(true);
    let (limiter, [key, ..]) = (limiter(cluster.url()), cluster.key_on_each_master("move"));
    follows_to(&cluster.nodes[0], &limiter, &key).await;

    cause(&mut cluster.nodes[0]);
    let agrees = |node: &RedisServer| {
        let members = node.cli(&["CLUSTER", "NODES"]);
        node.cli(&["CLUSTER", "INFO"]).contains("cluster_state:ok")
            && members.matches("master").count() == 4
    };
    under_traffic(&limiter, &key, "the cluster has a new master", || {
        cluster.nodes[1..].iter().all(agrees)
    })
    .await;
    follows_to(&cluster.nodes[3], &limiter, &key).await;
}

#[tokio::test]
async fn it_follows_a_cluster_when_a_master_dies() {
    through_a_cluster_failover(RedisServer::kill).await;
}

#[tokio::test]
async fn it_follows_a_cluster_when_a_master_freezes() {
    through_a_cluster_failover(|master| master.freeze()).await;
}

#[tokio::test]
async fn counts_and_leases_move_with_their_slot_to_a_node_that_lacks_the_scripts() {
    let cluster = RedisCluster::start(false);
    let (backend, [key, ..]) = (node(cluster.url()), cluster.key_on_each_master("move"));
    let slot = cluster.slot_of("move", &key).to_string();
    let (limiter, pool) = (rate(&backend, "move", "5/day"), slots(&backend, "move", 1));
    assert_eq!(passes(&limiter, &key, 2).await, 2);
    let permit = pool.acquire(&key).await.unwrap();

    let [from, to] = [0, 1].map(|index| &cluster.nodes[index]);
    let [from_id, to_id] = [from, to].map(|node| node.cli(&["CLUSTER", "MYID"]));
    to.cli(&["SCRIPT", "FLUSH"]);
    to.cli(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &from_id]);
    from.cli(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &to_id]);
    for key in from.cli(&["CLUSTER", "GETKEYSINSLOT", &slot, "100"]).lines() {
        assert_eq!(
            from.cli(&["MIGRATE", "127.0.0.1", &to.port.to_string(), key, "0", "5000"]),
            "OK"
        );
    }
    for node in [to, from, &cluster.nodes[2]] {
        node.cli(&["CLUSTER", "SETSLOT", &slot, "NODE", &to_id]);
    }

    assert_eq!(passes(&limiter, &key, 9).await, 3);
    assert_eq!(pool.try_acquire(&key).await.unwrap_err().reason(), Reason::Busy);
    drop(permit);
    assert!(pool.try_acquire(&key).await.is_ok());
}
