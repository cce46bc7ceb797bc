//! Slots across nodes: nodes that die, replies that are lost, and wake-ups.

use std::{sync::Mutex, time::Duration};

use futures_util::{future::join_all, poll};
use tokio::{runtime::Runtime, time::sleep};
use tower_weir::{
    ConcurrencyLimiter, ManualClock, OnFailure, Reason,
    redis::{RedisBackend, RedisBackendBuilder},
};

use crate::{
    redis_server::{RedisCluster, RedisServer},
    relay::{Relay, Twice, connection},
    support::{
        LONG, calls, eventually, keys, millis, node, passes, rate, slots, strict_slots, within,
    },
};

const HOLDERS: &str = "weir:1:slots:{pool:k}";
const QUEUE: &str = "weir:1:slots:{pool:k}:queue";

fn pool(url: impl AsRef<str>, limit: usize) -> ConcurrencyLimiter {
    slots(&node(url), "pool", limit)
}

/// So long that a slot that comes free in a test was given back, and did not just run out.
fn lasting(url: &str) -> RedisBackend {
    RedisBackend::builder(url).lease(LONG * 10).build().unwrap()
}

async fn until_count(server: &RedisServer, key: &str, count: usize) {
    eventually(&format!("{key} has {count}"), async || {
        server.cli(&["ZCARD", key]) == count.to_string()
    })
    .await;
}

/// Runs `work` on a node that then dies without giving anything back.
async fn on_a_node_that_dies<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) {
    let node = Runtime::new().unwrap();
    std::mem::forget(node.spawn(work).await.unwrap());
    tokio::task::spawn_blocking(|| drop(node)).await.unwrap();
}

#[tokio::test]
async fn a_dead_nodes_slots_are_free_within_one_lease() {
    let server = RedisServer::start();
    let clock = ManualClock::new();
    let [doomed, other] = [0, 1].map(|_| {
        slots(&RedisBackend::builder(server.url()).clock(clock.clone()).build().unwrap(), "pool", 1)
    });
    on_a_node_that_dies(async move { doomed.acquire("k").await.unwrap() }).await;
    clock.advance(millis(9_999));
    assert_eq!(other.try_acquire("k").await.unwrap_err().reason(), Reason::Busy);
    clock.advance(millis(1));
    assert!(other.try_acquire("k").await.is_ok());
}

#[tokio::test]
async fn a_permit_keeps_its_slot_for_five_leases_and_through_a_flush() {
    let server = RedisServer::start();
    let clock = ManualClock::new();
    let [holder, other] = [0, 1].map(|_| {
        slots(&RedisBackend::builder(server.url()).clock(clock.clone()).build().unwrap(), "pool", 1)
    });
    let permit = holder.acquire("k").await.unwrap();
    for half_leases in 1..=10 {
        let before = server.cli(&["ZRANGE", HOLDERS, "0", "-1", "WITHSCORES"]);
        if half_leases == 7 {
            server.cli(&["FLUSHALL"]);
        }
        clock.advance(Duration::from_secs(5));
        let is_renewed = async || {
            ![before.as_str(), ""].contains(&&*server.cli(&[
                "ZRANGE",
                HOLDERS,
                "0",
                "-1",
                "WITHSCORES",
            ]))
        };
        eventually("the lease is renewed", is_renewed).await;
        assert_eq!(other.try_acquire("k").await.unwrap_err().reason(), Reason::Busy);
    }
    drop(permit);
    until_count(&server, HOLDERS, 0).await;
}

#[tokio::test]
async fn a_dead_waiter_does_not_block_the_queue() {
    let server = RedisServer::start();
    let [holder, doomed, patient] = [0, 1, 2].map(|_| pool(server.url(), 1));
    let permit = holder.acquire("k").await.unwrap();
    let url = server.url();
    on_a_node_that_dies(async move {
        let mut waiting = Box::pin(async move { doomed.acquire("k").await });
        let mut redis =
            redis::Client::open(url).unwrap().get_multiplexed_async_connection().await.unwrap();
        while redis::cmd("ZCARD").arg(QUEUE).query_async::<u8>(&mut redis).await.unwrap() == 0 {
            assert!(poll!(&mut waiting).is_pending());
        }
        [waiting]
    })
    .await;
    drop(permit);
    assert!(patient.acquire_within("k", Duration::from_secs(10)).await.is_ok());
}

#[tokio::test]
async fn a_caller_that_goes_away_after_the_grant_leaks_no_slot() {
    let server = RedisServer::start();
    let limiter = slots(&lasting(&server.url()), "pool", 1);
    let mut call = Box::pin(limiter.acquire("k"));
    // Polled only up to the moment at which its call is on its way.
    eventually("Redis has granted it", async || {
        server.cli(&["ZCARD", HOLDERS]) == "1" || {
            assert!(poll!(&mut call).is_pending());
            sleep(millis(100)).await;
            false
        }
    })
    .await;
    drop(call);
    assert!(limiter.try_acquire("k").await.is_ok());
}

#[tokio::test]
async fn a_grant_whose_reply_is_lost_leaks_no_slot() {
    let server = RedisServer::start();
    let relay = Relay::to(&server).await;
    let limiter = strict_slots(&lasting(&relay.url), "pool", 2).deadline(millis(1_000)).build();
    let _warm = limiter.acquire("k").await.unwrap();
    relay.lose_replies(true);
    assert_eq!(limiter.try_acquire("k").await.unwrap_err().reason(), Reason::Unavailable);
    relay.lose_replies(false);
    let abandoned = async || {
        server.cli(&["ZRANGE", &format!("{HOLDERS}:expiries"), "0", "-1"]).contains("abandoned")
    };
    eventually("the grant is abandoned", abandoned).await;
    eventually("the backend is back", async || !limiter.is_backend_down()).await;
    assert!(limiter.acquire_within("k", LONG).await.is_ok());
}

#[tokio::test]
async fn a_release_that_fails_is_tried_again() {
    let server = RedisServer::start();
    let permit = slots(&lasting(&server.url()), "pool", 1).acquire("k").await.unwrap();
    server.cli(&["ACL", "SETUSER", "default", "-evalsha"]);
    drop(permit);
    eventually("the release has failed", async || !server.cli(&["ACL", "LOG"]).is_empty()).await;
    server.cli(&["ACL", "SETUSER", "default", "+evalsha"]);
    until_count(&server, HOLDERS, 0).await;
}

#[tokio::test]
async fn commands_that_are_sent_twice_count_no_slot_and_no_refund_twice() {
    let server = RedisServer::start();
    let backend =
        RedisBackendBuilder::from_connection(Twice(connection(&server).await)).build().unwrap();
    let limiter = slots(&backend, "pool", 2);
    let (first, _second) =
        (limiter.acquire("k").await.unwrap(), limiter.acquire("k").await.unwrap());
    assert!(limiter.try_acquire("k").await.is_err());
    drop(first);
    let _third = limiter.acquire("k").await.unwrap();
    assert!(limiter.try_acquire("k").await.is_err());

    // The charge is made twice, which errs on the safe side. The refund must not be.
    let turn = rate(&backend, "twice", "9/h fixed").reserve("k", 1, Duration::ZERO).await.unwrap();
    turn.cancel().await;
    assert_eq!(passes(&rate(&node(server.url()), "twice", "9/h fixed"), "k", 9).await, 8);
}

/// Forty hand-overs by the slow poll would take half a minute.
async fn hands_over_between_nodes_in_order(url: &str, queue_length: impl Fn() -> String) {
    let nodes = [0, 1].map(|_| pool(url, 1));
    let permit = nodes[1].acquire("k").await.unwrap();
    let entered = Mutex::new(Vec::new());
    let (mut waiters, mut started) = (Vec::new(), None);
    for number in 0..40 {
        let (limiter, entered) = (&nodes[number % 2], &entered);
        waiters.push(Box::pin(async move {
            let _permit = limiter.acquire("k").await.unwrap();
            entered.lock().unwrap().push(number);
        }));
        eventually("it has its place", async || {
            assert!(poll!(join_all(&mut waiters)).is_pending());
            queue_length() == (number + 1).to_string()
        })
        .await;
        started = Some(std::time::Instant::now());
    }
    drop(permit);
    join_all(waiters).await;
    assert_eq!(entered.into_inner().unwrap(), Vec::from_iter(0..40));
    assert!(
        started.unwrap().elapsed() < Duration::from_secs(8),
        "waiters are woken by the release"
    );
}

#[tokio::test]
async fn a_release_wakes_the_next_waiter_on_any_node() {
    let server = RedisServer::start();
    hands_over_between_nodes_in_order(&server.url(), || server.cli(&["ZCARD", QUEUE])).await;
    assert!(calls(&server, "publish") >= 40);
    eventually("nothing is left in Redis", async || keys(&server).is_empty()).await;
}

#[tokio::test]
async fn a_release_wakes_the_next_waiter_on_a_cluster() {
    let cluster = RedisCluster::start(false);
    hands_over_between_nodes_in_order(&cluster.url(), || {
        cluster.nodes[0].cli(&["-c", "ZCARD", QUEUE])
    })
    .await;
}

#[tokio::test]
async fn a_waiter_gets_the_slot_though_its_wake_up_is_lost() {
    let server = RedisServer::start();
    let relay = Relay::to(&server).await;
    relay.lose_wake_ups();
    let own_connection =
        RedisBackendBuilder::from_connection(connection(&server).await).build().unwrap();
    for limiter in [pool(&relay.url, 1), slots(&own_connection, "pool", 1)] {
        let permit = pool(server.url(), 1).acquire("k").await.unwrap();
        let waiter = tokio::spawn(async move { limiter.acquire("k").await.map(drop) });
        until_count(&server, QUEUE, 1).await;
        eventually("it listens", async || {
            !server.cli(&["PUBSUB", "CHANNELS"]).is_empty() || calls(&server, "publish") > 0
        })
        .await;
        sleep(millis(50)).await;
        drop(permit);
        within(Duration::from_secs(5), "the waiter enters", async || waiter.is_finished()).await;
        waiter.await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn a_waiter_follows_the_failure_policy_when_redis_dies() {
    let mut server = RedisServer::start();
    let limiter = strict_slots(&node(server.url()), "pool", 2).on_failure(OnFailure::Local).build();
    let _held_here = limiter.acquire("k").await.unwrap();
    let _held_elsewhere = pool(server.url(), 2).acquire("k").await.unwrap();
    let waiters = [0, 1].map(|_| limiter.acquire_within("k", Duration::from_secs(4)));
    let kill = async {
        until_count(&server, QUEUE, 2).await;
        server.kill();
    };
    let (entered, ()) = tokio::join!(join_all(waiters), kill);
    assert_eq!(entered.iter().flatten().count(), 1);
}
