//! Calls that are polled once, as in a `select!`, and then kept.

use std::time::{Duration, Instant};

use futures_util::{future::join_all, poll};
use tokio::time::{sleep, timeout};
use tower_weir::{ManualClock, RateLimiter, Reason};

use crate::{
    each_backend::on_redis,
    redis_server::RedisServer,
    support::{LONG, eventually, millis, node, passes, quota, rate, slots, strict_rate, within},
};

const SECOND: Duration = Duration::from_secs(1);
const DEADLINE: Duration = Duration::from_secs(2);
const HOLDERS: &str = "weir:1:slots:{pool:k}";

fn impatient(server: &RedisServer, name: &str) -> RateLimiter {
    strict_rate(&node(server.url()), name, "1000/s").deadline(DEADLINE).build()
}

/// For longer than the deadline, and with a change from another node at the end.
async fn assert_others_are_served(server: &RedisServer, limiter: &RateLimiter) {
    let start = Instant::now();
    while start.elapsed() < DEADLINE + millis(500) {
        assert_eq!(limiter.try_acquire("other").await, Ok(()), "{}", limiter.name());
        sleep(millis(50)).await;
    }
    impatient(server, limiter.name()).set_quota(quota("0/s")).await.unwrap();
    let is_closed =
        async || limiter.try_acquire("other").await.is_err_and(|it| it.reason() == Reason::Closed);
    within(SECOND, "the change arrives", is_closed).await;
}

#[tokio::test]
async fn a_kept_request_is_no_outage_for_the_others() {
    let server = RedisServer::start();
    // It is the first ever, or finds the stored quota fresh, due to be read again, or stale.
    let keep = async |pause: Option<u64>| {
        let limiter = impatient(&server, &format!("after {pause:?}"));
        if let Some(pause) = pause {
            assert_eq!(passes(&limiter, "k", 1).await, 1);
            sleep(millis(pause)).await;
        }
        let mut kept = Box::pin(limiter.try_acquire("k"));
        assert!(poll!(&mut kept).is_pending());
        assert_others_are_served(&server, &limiter).await;

        // Redis answered in time, however late that is seen.
        assert_ne!(kept.await.err().map(|refusal| refusal.reason()), Some(Reason::Unavailable));
        assert!(!limiter.is_backend_down());
    };
    join_all([None, Some(0), Some(500), Some(1_200)].map(keep)).await;
}

#[tokio::test]
async fn a_kept_change_of_quota_is_no_outage_and_undoes_no_later_change() {
    let server = RedisServer::start();
    let limiter = impatient(&server, "api");
    assert_eq!(passes(&limiter, "k", 1).await, 1);
    let mut kept = Box::pin(limiter.set_quota(quota("2000/s")));
    assert!(poll!(&mut kept).is_pending());
    assert_others_are_served(&server, &limiter).await;

    timeout(LONG, limiter.set_quota(quota("3/day"))).await.unwrap().unwrap();
    kept.await.unwrap();
    assert_eq!(limiter.peek("new").await.unwrap().quota(), limiter.quota().await.unwrap());
}

#[tokio::test]
async fn a_kept_first_waiter_holds_up_nobody_behind_it() {
    let server = RedisServer::start();
    // Kept before Redis has answered, or while it sleeps.
    let keep = async |polled_for: Duration| {
        let limiter = rate(&node(server.url()), &format!("{polled_for:?}"), "2/s");
        let start = Instant::now();
        limiter.try_acquire_many("k", 2).await.unwrap();
        let mut kept = Box::pin(limiter.acquire_many("k", 2));
        assert!(poll!(&mut kept).is_pending());
        let early =
            if polled_for.is_zero() { None } else { timeout(polled_for, &mut kept).await.ok() };

        let behind = timeout(10 * SECOND, join_all([(); 3].map(|()| limiter.acquire("k")))).await;
        assert_eq!(behind.expect("they are held up"), [Ok(()), Ok(()), Ok(())]);
        match early {
            Some(outcome) => outcome.unwrap(),
            None => timeout(LONG, kept).await.unwrap().unwrap(),
        }
        assert!(start.elapsed() >= millis(2_490), "five tokens grew in {:?}", start.elapsed());
    };
    join_all([millis(0), millis(100)].map(keep)).await;
}

#[tokio::test]
async fn a_kept_call_for_a_slot_is_no_second_holder_after_its_lease_has_run_out() {
    let (server, clock) = (RedisServer::start(), ManualClock::new());
    let [keeper, other] =
        [(); 2].map(|()| slots(&on_redis(&server.url(), "weir", &clock), "pool", 1));
    drop(keeper.acquire("warm-up").await.unwrap());
    let mut kept = Box::pin(keeper.acquire("k"));
    // Nothing runs between the look and the poll, so the grant is never seen.
    while server.cli(&["ZCARD", HOLDERS]) == "0" {
        assert!(poll!(&mut kept).is_pending());
        sleep(millis(20)).await;
    }
    clock.advance(60 * SECOND);

    // The node may have renewed the lease, or let it go. Either way there is one holder.
    match other.try_acquire("k").await {
        Ok(permit) => {
            assert!(timeout(SECOND, &mut kept).await.is_err(), "it did not wait for the holder");
            drop(permit);
        }
        Err(refusal) => assert_eq!(refusal.reason(), Reason::Busy),
    }
    let _permit = timeout(LONG, kept).await.unwrap().unwrap();
    assert_eq!(other.try_acquire("k").await.unwrap_err().reason(), Reason::Busy);
}

#[tokio::test]
async fn kept_calls_stop_no_other_permits_lease_from_being_renewed() {
    let (server, clock) = (RedisServer::start(), ManualClock::new());
    let [keeper, other] =
        [(); 2].map(|()| slots(&on_redis(&server.url(), "weir", &clock), "pool", 1));
    let _permit = keeper.acquire("k").await.unwrap();
    sleep(SECOND).await;
    let mut kept = (Box::pin(keeper.acquire("another")), Box::pin(keeper.set_limit(1)));
    assert!(poll!(&mut kept.0).is_pending() && poll!(&mut kept.1).is_pending());
    sleep(SECOND).await;

    let lease = || server.cli(&["ZRANGE", HOLDERS, "0", "-1", "WITHSCORES"]);
    for _ in 0..4 {
        let before = lease();
        clock.advance(5 * SECOND);
        eventually("the lease is renewed", async || lease() != before).await;
        assert_eq!(other.try_acquire("k").await.unwrap_err().reason(), Reason::Busy);
    }
}
