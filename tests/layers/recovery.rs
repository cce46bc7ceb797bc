//! How an outage ends, and what the backend is told of it.

use std::time::Duration;

use tokio::{
    runtime::{Builder, Handle},
    time::sleep,
};
use tower_weir::{ConcurrencyLimiter, RateLimiter, Reason};

use crate::{
    remote::{Health, Remote},
    support::{Log, ms, passes},
};

/// Returns at the first moment at which the node takes the backend for well.
async fn recover(remote: &Remote, node: &RateLimiter) {
    remote.server().health = Health::Slow(ms(10));
    for _ in 0..2_000 {
        if !node.is_backend_down() {
            return remote.server().health = Health::Up;
        }
        sleep(ms(1)).await;
    }
    panic!("the outage does not end");
}

async fn remaining(node: &RateLimiter, key: &str) -> u64 {
    node.peek(key).await.unwrap().remaining()
}

/// The backend answers one probe, and fails again.
async fn flicker(remote: &Remote) {
    remote.server().script.push_back(Health::Up);
    sleep(ms(1_000)).await;
}

fn background_tasks() -> usize {
    Handle::current().metrics().num_alive_tasks()
}

#[tokio::test(start_paused = true)]
async fn only_what_still_counts_is_charged_and_before_any_request_can_ask() {
    for (nodes, cost, seconds, left) in
        [(1, 100, 60, 60), (1, 30, 60, 100), (4, 20, 40, 90), (4, 40, 10, 60)]
    {
        let remote = Remote::new(Health::Failing);
        let node = remote.node("100/100s").share_of(nodes).build();
        node.try_acquire_many("k", cost).await.unwrap();
        sleep(Duration::from_secs(seconds)).await;
        recover(&remote, &node).await;
        assert_eq!(remaining(&node, "k").await, left, "{cost} on one of {nodes}");
        assert_eq!(background_tasks(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn what_was_refunded_is_not_charged_though_the_key_has_used_more() {
    let remote = Remote::default();
    let node = remote.node("100/day").build();
    node.try_acquire_many("k", 50).await.unwrap();
    remote.server().health = Health::Failing;
    node.reserve("k", 30, Duration::ZERO).await.unwrap().settle(10).await.unwrap();
    recover(&remote, &node).await;
    assert_eq!(remaining(&node, "k").await, 40);
}

#[tokio::test(start_paused = true)]
async fn a_reset_that_fails_holds_on_its_node_and_for_its_key_alone() {
    let remote = Remote::new(Health::Failing);
    let node = remote.node("10/day").build();
    assert_eq!((passes(&node, "k", 20).await, passes(&node, "other", 4).await), (10, 4));
    node.reset("k").await.unwrap_err();
    assert_eq!(passes(&node, "k", 3).await, 3);
    recover(&remote, &node).await;
    assert_eq!((remaining(&node, "k").await, remaining(&node, "other").await), (7, 6));
}

#[tokio::test(start_paused = true)]
async fn a_charge_that_fails_six_times_is_given_up_with_a_warning() {
    for (failures, left, warnings) in [(5, 6, 0), (6, 10, 1)] {
        let (remote, log) = (Remote::new(Health::Failing), Log::start());
        let node = remote.node("10/day").build();
        passes(&node, "k", 4).await;
        for _ in 0..failures {
            flicker(&remote).await;
        }
        recover(&remote, &node).await;
        assert_eq!(remaining(&node, "k").await, left);
        let given_up =
            Vec::from_iter(log.warnings().into_iter().filter(|it| it.contains("given up")));
        assert_eq!(given_up.len(), warnings);
        assert!(given_up.iter().all(|line| line.contains("limiter=\"api\" keys=1 error=")));
    }
}

#[tokio::test(start_paused = true)]
async fn a_charge_that_the_backend_has_no_way_to_take_does_not_prolong_the_outage() {
    let remote = Remote::new(Health::Failing);
    let node = remote.node("10/day").build();
    passes(&node, "k", 4).await;
    remote.server().script.extend([Health::Up, Health::Unable]);
    sleep(ms(1_000)).await;
    assert!(remote.server().script.is_empty() && !node.is_backend_down());
}

#[tokio::test(start_paused = true)]
async fn in_a_long_outage_keys_that_no_longer_count_make_room_for_new_ones() {
    let remote = Remote::new(Health::Failing);
    let node = remote.node("2/min fixed").build();
    for key in 0..9 {
        node.try_acquire(key.to_string().repeat(1 << 20)).await.unwrap();
    }
    sleep(ms(60_000)).await;
    let long_key = |key: usize| format!("{key:064}");
    for key in 0..=5_000 {
        node.try_acquire(long_key(key)).await.unwrap();
    }
    recover(&remote, &node).await;
    assert_eq!(remaining(&node, &long_key(5_000)).await, 1);
}

#[test]
fn probing_that_ended_with_its_runtime_is_taken_up_by_the_next_request() {
    let runtime =
        || Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    let remote = Remote::new(Health::Failing);
    let node = remote.node("10/day").build();
    assert_eq!(runtime().block_on(passes(&node, "k", 4)), 4);
    runtime().block_on(async {
        passes(&node, "k", 1).await;
        recover(&remote, &node).await;
        assert_eq!(remaining(&node, "k").await, 5);
    });
}

fn pools(remote: &Remote) -> [ConcurrencyLimiter; 2] {
    [(); 2].map(|()| ConcurrencyLimiter::builder("pool", 1).backend(remote.clone()).build())
}

#[tokio::test(start_paused = true)]
async fn only_permits_that_are_still_held_are_entered_even_if_that_fails_at_first() {
    let remote = Remote::default();
    let [pool, other] = pools(&remote);
    drop(pool.try_acquire("k").await.unwrap());
    remote.server().health = Health::Failing;
    let _held = pool.try_acquire("k").await.unwrap();
    for _ in 0..100 {
        drop(pool.try_acquire("brief").await.unwrap());
    }
    flicker(&remote).await;
    assert!(pool.is_backend_down());

    let calls = remote.server().calls;
    remote.server().health = Health::Up;
    sleep(ms(1_000)).await;
    assert_eq!(remote.server().calls - calls, 2, "a probe, and one permit");
    assert_eq!((pool.is_backend_down(), background_tasks()), (false, 0));
    assert_eq!(other.try_acquire("k").await.unwrap_err().reason(), Reason::Busy);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_began_to_wait_in_an_outage_obeys_the_shared_limit_afterwards() {
    let remote = Remote::default();
    let [pool, other] = pools(&remote);
    let held_elsewhere = other.try_acquire("k").await.unwrap();
    remote.server().health = Health::Failing;
    let held_here = pool.try_acquire("k").await.unwrap();
    let waiter = tokio::spawn(async move { pool.acquire("k").await });
    sleep(ms(1_000)).await;
    remote.server().health = Health::Up;
    for permit in [held_here, held_elsewhere] {
        sleep(ms(1_000)).await;
        assert!(!waiter.is_finished());
        drop(permit);
    }
    sleep(ms(1)).await;
    assert!(waiter.is_finished() && waiter.await.unwrap().is_ok());
}
