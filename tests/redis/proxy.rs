//! Shards behind Envoy's Redis proxy, which sends a script to the shard of its first key.

use tower_weir::{RateLimiter, Reason};

use crate::{
    envoy::Envoy,
    redis_server::RedisServer,
    shards::is_exact_for_many_users_at_once,
    suite,
    support::{eventually, keys, node, passes, rate},
};

fn shards() -> [RedisServer; 2] {
    [(); 2].map(|()| RedisServer::start())
}

#[tokio::test]
#[ignore = "needs Envoy: scripts/test-servers"]
async fn the_suite_passes() {
    let shards = shards();
    suite::run_on(&Envoy::before(&shards, "30s").url()).await;
}

#[tokio::test]
#[ignore = "needs Envoy: scripts/test-servers"]
async fn rates_rules_and_slots_are_exact_with_no_option_set() {
    let shards = shards();
    let envoy = Envoy::before(&shards, "30s");
    is_exact_for_many_users_at_once(|| node(envoy.url())).await;
    let [first, second] = shards.each_ref().map(keys);
    assert!(first.len() > 5 && second.len() > 5 && first.iter().all(|key| !second.contains(key)));
}

#[tokio::test]
#[ignore = "needs Envoy: scripts/test-servers"]
async fn a_shard_that_is_down_takes_only_its_own_keys_with_it() {
    let mut shards = shards();
    let envoy = Envoy::before(&shards, "30s");
    let limiter = rate(&node(envoy.url()), "proxy", "3/h");
    let users: Vec<_> = (0..30).map(|user| user.to_string()).collect();
    for user in &users {
        assert_eq!(passes(&limiter, user, 1).await, 1);
    }
    let on_first = keys(&shards[0]);
    let is_on_first = |user: &&String| on_first.contains(&format!("weir:1:rate:{{proxy:{user}}}"));
    let (lost, kept): (Vec<_>, Vec<_>) = users.iter().partition(is_on_first);
    assert!(!lost.is_empty() && !kept.is_empty());

    shards[0].kill();
    let reason = async |limiter: &RateLimiter, user| {
        limiter.try_acquire(user).await.map_err(|refusal| refusal.reason())
    };
    for user in &lost {
        assert_eq!(reason(&limiter, *user).await, Err(Reason::Unavailable));
    }
    assert!(limiter.is_backend_down());
    let newcomer = rate(&node(envoy.url()), "proxy", "3/h");
    assert_eq!(reason(&newcomer, lost[0]).await, Err(Reason::Unavailable));
    for user in &kept {
        assert_eq!(passes(&limiter, user, 1).await + passes(&newcomer, user, 5).await, 2);
    }

    shards[0].restart();
    eventually("the shard is back", async || !limiter.is_backend_down()).await;
    assert_eq!(passes(&limiter, lost[0], 5).await, 3);
}
