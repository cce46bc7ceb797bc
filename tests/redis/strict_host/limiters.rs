//! The crate's own calls.

use futures_util::future::join;
use tower_weir::{
    ManualClock, Reason,
    redis::{RedisBackend, RedisBackendBuilder},
};

use super::host::StrictHost;
use crate::{
    ahead::compare_stocks_with_rust,
    equality::{compare_with_rust, histories},
    redis_server::RedisServer,
    support::{calls, eventually, keys, millis, passes, quota, rate, slots},
};

fn node_on(host: &StrictHost) -> RedisBackend {
    RedisBackendBuilder::from_connection(host.clone()).build().unwrap()
}

#[tokio::test]
async fn lua_5_4_and_rust_decide_alike_on_random_histories() {
    let server = RedisServer::start();
    let host = StrictHost::before(&server);
    compare_with_rust(histories(48), || RedisBackendBuilder::from_connection(host.clone())).await;
    compare_stocks_with_rust(6, || RedisBackendBuilder::from_connection(host.clone())).await;
    assert_eq!(host.refused_keys(), [""; 0]);
    assert_eq!(calls(&server, "eval") + calls(&server, "evalsha"), 0, "Redis ran a script");
}

#[tokio::test]
async fn a_sliding_window_counts_beside_another_algorithm() {
    let server = RedisServer::start();
    let host = StrictHost::before(&server);
    let [bucket, sliding] = ["2/h", "3/h sliding"].map(|text| rate(&node_on(&host), "mixed", text));
    assert_eq!(passes(&bucket, "k", 5).await, 2);
    assert_eq!(passes(&sliding, "k", 5).await, 3);
    assert!(keys(&server).contains(&"weir:1:rate:{mixed:k}:more:log".into()));

    // By the limiter that knows nothing of a log.
    bucket.reset("k").await.unwrap();
    assert_eq!(keys(&server), [""; 0]);
    assert_eq!(host.refused_keys(), [""; 0]);
}

#[tokio::test]
async fn a_stored_sliding_window_is_charged_once_by_a_node_that_did_not_know_of_it() {
    let (server, clock) = (RedisServer::start(), ManualClock::new());
    let host = StrictHost::before(&server);
    let new_node = || {
        let backend = RedisBackendBuilder::from_connection(host.clone()).clock(clock.clone());
        rate(&backend.build().unwrap(), "plan", "2/h")
    };
    assert_eq!(passes(&new_node(), "k", 1).await, 1);
    new_node().set_quota_for("k", quota("3/min sliding")).await.unwrap();
    // In one batch with another key, which must not be charged again when this one is sent again.
    for passed in [(1, 1), (1, 1), (0, 1), (0, 0)] {
        let node = new_node();
        assert_eq!(join(passes(&node, "other", 1), passes(&node, "k", 1)).await, passed);
    }
    assert!(keys(&server).contains(&"weir:1:rate:{plan:k}:more:log".into()));
    clock.advance(millis(60_000));
    assert_eq!(new_node().peek("k").await.unwrap().remaining(), 3);

    new_node().clear_quota_for("k").await.unwrap();
    assert_eq!(passes(&new_node(), "k", 5).await, 1);
    assert_eq!(host.refused_keys(), [""; 0]);
}

#[tokio::test]
async fn temporary_values_come_and_go() {
    let (server, clock) = (RedisServer::start(), ManualClock::new());
    let host = StrictHost::before(&server);
    let backend = RedisBackendBuilder::from_connection(host.clone()).clock(clock.clone());
    let backend = backend.build().unwrap();
    let (limiter, pool) = (rate(&backend, "api", "1/month"), slots(&backend, "api", 0));
    assert_eq!(passes(&limiter, "k", 5).await, 1);
    limiter.set_temporary_quota_for("k", quota("3/h sliding"), millis(1_500)).await.unwrap();
    pool.set_temporary_limit_for("k", 1, millis(1_500)).await.unwrap();
    assert_eq!(passes(&limiter, "k", 5).await, 3);
    assert_eq!(limiter.status("k").await.unwrap().temporary_for(), Some(millis(1_500)));
    assert_eq!(pool.status("k").await.unwrap().temporary_for(), Some(millis(1_500)));
    drop(pool.try_acquire("k").await.unwrap());

    clock.advance(millis(1_500));
    assert_eq!(passes(&limiter, "k", 5).await, 0);
    assert_eq!(pool.try_acquire("k").await.unwrap_err().reason(), Reason::Closed);
    assert_eq!(host.refused_keys(), [""; 0]);
}

#[tokio::test]
async fn slots_are_held_queued_for_and_handed_over() {
    let server = RedisServer::start();
    let host = StrictHost::before(&server);
    let [pool, other] = [(); 2].map(|()| slots(&node_on(&host), "pool", 1));
    let queue = "weir:1:slots:{pool:k}:queue".to_owned();
    let until_it_waits = || eventually("it waits", async || keys(&server).contains(&queue));

    let first = pool.try_acquire("k").await.unwrap();
    assert_ne!(other.try_acquire("k").await.unwrap_err().reason(), Reason::Unavailable);
    let release = async {
        until_it_waits().await;
        drop(first);
    };
    let second = join(other.acquire("k"), release).await.0.unwrap();

    let raise = async {
        until_it_waits().await;
        // The largest integer of Lua 5.4, which no double holds.
        pool.set_limit_for("k", usize::MAX / 2).await.unwrap();
    };
    let third = join(other.acquire("k"), raise).await.0.unwrap();
    assert_eq!(server.cli(&["ZCARD", "weir:1:slots:{pool:k}"]), "2");

    drop((second, third));
    eventually("only the limit is left", async || keys(&server).len() == 1).await;
    assert_eq!(host.refused_keys(), [""; 0]);
}
