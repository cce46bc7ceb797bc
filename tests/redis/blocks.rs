//! Blocks and lockouts between nodes, in an outage, and what they leave in Redis.

use std::time::Duration;

use tower_weir::{OnFailure, RateLimiter, Reason};

use crate::{
    redis_server::RedisServer,
    support::{calls, eventually, keys, millis, node, passes, rate, strict_rate, within},
};

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3_600);

async fn reason(limiter: &RateLimiter, key: &str) -> Option<Reason> {
    limiter.try_acquire(key).await.err().map(|refusal| refusal.reason())
}

#[tokio::test]
async fn a_block_and_its_end_reach_another_node_and_its_waiters_within_a_second() {
    let server = RedisServer::start();
    let [admin, other] = [(); 2].map(|()| rate(&node(server.url()), "api", "100/h"));
    admin.block("k", HOUR).await.unwrap();
    assert_eq!(reason(&other, "k").await, Some(Reason::Blocked));
    let held = tokio::spawn({
        let other = other.clone();
        async move { other.acquire("k").await }
    });
    tokio::time::sleep(millis(100)).await;
    assert!(!held.is_finished());

    admin.unblock("k").await.unwrap();
    within(SECOND, "it is let in", async || reason(&other, "k").await.is_none()).await;
    eventually("the waiter goes", async || held.is_finished()).await;
    held.await.unwrap().unwrap();
}

#[tokio::test]
async fn a_flood_on_a_blocked_key_stays_in_the_process() {
    let server = RedisServer::start();
    let limiter = rate(&node(server.url()), "api", "100/h");
    limiter.block("k", HOUR).await.unwrap();
    assert_eq!(passes(&limiter, "k", 5_000).await, 0);
    assert!(calls(&server, "evalsha") < 500);
}

#[tokio::test]
async fn all_that_a_block_a_lockout_or_a_month_stores_expires() {
    let server = RedisServer::start();
    let backend = node(server.url());
    let logins = strict_rate(&backend, "login", "1/s").lockout(10 * SECOND, 60 * SECOND).build();
    logins.block("banned", HOUR).await.unwrap();
    logins.block("forgiven", HOUR).await.unwrap();
    logins.unblock("forgiven").await.unwrap();
    eventually("it is locked out", async || reason(&logins, "locked").await.is_some()).await;
    let monthly = rate(&backend, "plan", "5/month");
    monthly.try_acquire("k").await.unwrap();
    let month = monthly.peek("k").await.unwrap().reset_after().as_secs();

    let mut stored = keys(&server);
    stored.retain(|key| key.ends_with(":more"));
    let expected = [("login:banned", 3_600), ("login:locked", 70), ("plan:k", month)];
    assert_eq!(stored, expected.map(|(name, _)| format!("weir:1:rate:{{{name}}}:more")));
    for (key, (_, matters_for)) in stored.iter().zip(expected) {
        let life: u64 = server.cli(&["TTL", key]).trim().parse().unwrap();
        assert!(life.abs_diff(matters_for) <= 30 && life > 0, "{key}: {life}");
    }
    assert!(keys(&server).iter().all(|key| server.cli(&["TTL", key]).trim() != "-1"));
}

#[tokio::test]
async fn in_an_outage_a_node_keeps_to_the_blocks_that_it_knows_of() {
    let mut server = RedisServer::start();
    let admin = rate(&node(server.url()), "api", "2/month");
    let builder = strict_rate(&node(server.url()), "api", "2/month").on_failure(OnFailure::Local);
    let limiter = builder.lockout(HOUR, HOUR).build();
    for key in ["seen", "lifted"] {
        admin.block(key, HOUR).await.unwrap();
        assert_eq!(reason(&limiter, key).await, Some(Reason::Blocked));
    }
    admin.unblock("lifted").await.unwrap();
    eventually("it is let in", async || reason(&limiter, "lifted").await.is_none()).await;
    assert_eq!(passes(&limiter, "locked", 3).await, 2);

    server.kill();
    // A refusal is repeated for a quarter of a second without asking.
    tokio::time::sleep(millis(300)).await;
    limiter.block("new", HOUR).await.unwrap_err();
    for key in ["seen", "locked", "new"] {
        assert_eq!(reason(&limiter, key).await, Some(Reason::Blocked), "{key}");
    }
    assert_eq!(
        [reason(&limiter, "lifted").await, reason(&limiter, "lifted").await],
        [None, Some(Reason::Blocked)]
    );
}

#[tokio::test]
async fn a_share_of_the_quota_is_settled_in_an_outage() {
    let backend = node(RedisServer::stopped("").url());
    let builder = strict_rate(&backend, "tokens", "100/day").on_failure(OnFailure::Local);
    let limiter = builder.share_of(2).build();
    let turn = limiter.reserve("k", 30, Duration::ZERO).await.unwrap();
    for cost in [20, 45, 10] {
        turn.settle(cost).await.unwrap();
    }
    assert_eq!(passes(&limiter, "k", 100).await, 40);
}
