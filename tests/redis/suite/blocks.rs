use std::time::Duration;

use tower_weir::{ManualClock, RateLimiter, Reason};

use super::Backend;
use crate::support::{eventually, passes, rate, strict_rate};

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// For how many seconds the key is told that it is blocked.
async fn blocked_for(limiter: &RateLimiter) -> Option<u64> {
    let refusal = limiter.try_acquire("k").await.err()?;
    assert_eq!(refusal.reason(), Reason::Blocked);
    Some(refusal.retry_after()?.as_secs())
}

pub async fn a_block_refuses_until_it_ends_and_charges_nothing(
    backend: impl Backend,
    clock: ManualClock,
) {
    for text in ["5/day", "5/day fixed", "5/day sliding", "5/month"] {
        let limiter = rate(&backend, text, text);
        assert_eq!(passes(&limiter, "k", 2).await, 2);
        limiter.block("k", secs(60)).await.unwrap();
        limiter.block("k", secs(5)).await.unwrap();
        assert_eq!(blocked_for(&limiter).await, Some(60), "{text}");
        assert!(limiter.try_acquire_many("k", 0).await.is_err());
        assert_eq!(
            limiter.try_acquire_many("k", 6).await.unwrap_err().reason(),
            Reason::CostTooHigh
        );
        let budget = limiter.peek("k").await.unwrap();
        assert_eq!((budget.remaining(), budget.retry_after()), (0, Some(secs(60))));
        assert_eq!(passes(&limiter, "other", 1).await, 1);

        clock.advance(secs(59));
        assert_eq!(blocked_for(&limiter).await, Some(1), "{text}");
        clock.advance(secs(1));
        assert_eq!(passes(&limiter, "k", 9).await, 3, "{text}");
    }
}

pub async fn a_reset_leaves_a_block_and_unblock_leaves_the_count(
    backend: impl Backend,
    _: ManualClock,
) {
    let limiter = rate(&backend, "banned", "2/h fixed");
    assert_eq!(passes(&limiter, "k", 3).await, 2);
    limiter.block("k", secs(60)).await.unwrap();
    assert_eq!(blocked_for(&limiter).await, Some(3_600));
    limiter.reset("k").await.unwrap();
    assert_eq!(blocked_for(&limiter).await, Some(60));
    limiter.unblock("k").await.unwrap();
    assert_eq!(passes(&limiter, "k", 1).await, 1);
    limiter.block("k", secs(60)).await.unwrap();
    limiter.unblock("k").await.unwrap();
    assert_eq!(passes(&limiter, "k", 3).await, 1);
}

pub async fn a_block_under_one_limiter_costs_nothing_under_another(
    backend: impl Backend,
    _: ManualClock,
) {
    let (user, address) = (rate(&backend, "user", "5/h"), rate(&backend, "address", "5/h"));
    user.block("k", secs(60)).await.unwrap();
    for both in [[(&user, "k"), (&address, "k")], [(&address, "k"), (&user, "k")]] {
        let refusal = RateLimiter::reserve_all(both, 1, secs(59)).await.unwrap_err();
        assert_eq!((refusal.limiter(), refusal.reason()), ("user", Reason::Blocked));
    }
    assert_eq!(passes(&address, "k", 9).await, 5);
}

pub async fn a_reservation_is_booked_past_a_block_and_never_put_off(
    backend: impl Backend,
    _: ManualClock,
) {
    let limiter = rate(&backend, "reserved", "1/s burst=1");
    let reserve = async |longest| limiter.reserve("k", 1, secs(longest)).await;
    let (_, before) = (reserve(0).await.unwrap(), reserve(1).await.unwrap());
    limiter.block("k", secs(10)).await.unwrap();
    assert_eq!(before.delay(), secs(1));
    assert_eq!(reserve(9).await.unwrap_err().retry_after(), Some(secs(10)));
    assert_eq!(reserve(10).await.unwrap().delay(), secs(10));
    assert_eq!(reserve(10).await.unwrap_err().retry_after(), Some(secs(11)));
    assert_eq!(reserve(60).await.unwrap().delay(), secs(11));
}

pub async fn sleepers_are_put_off_in_order_and_at_the_quotas_pace(
    backend: impl Backend,
    clock: ManualClock,
) {
    let limiter = rate(&backend, "upstream", "1/s burst=1");
    let booked_for = async |seconds| {
        let is_so = async || limiter.peek("k").await.unwrap().reset_after() == secs(seconds);
        eventually("the turns are booked", is_so).await
    };
    let mut sleepers = Vec::new();
    for booked in 1..=4 {
        let limiter = limiter.clone();
        sleepers.push(tokio::spawn(async move { limiter.acquire("k").await }));
        booked_for(booked).await;
    }
    sleepers.remove(0).await.unwrap().unwrap();

    limiter.block("k", secs(2)).await.unwrap();
    booked_for(2).await;
    clock.advance(secs(2));
    booked_for(3).await;
    while !sleepers.is_empty() {
        sleepers.remove(0).await.unwrap().unwrap();
        booked_for(sleepers.len() as u64 + 1).await;
        assert!(!sleepers.iter().any(|sleeper| sleeper.is_finished()));
        clock.advance(secs(1));
    }
}

pub async fn a_lockout_doubles_up_to_the_longest_and_is_then_forgotten(
    backend: impl Backend,
    clock: ManualClock,
) {
    let limiter = strict_rate(&backend, "login", "1/s").lockout(secs(10), secs(50)).build();
    let overstep = async || {
        assert_eq!(blocked_for(&limiter).await, None);
        blocked_for(&limiter).await.unwrap()
    };
    for (lockout, rest) in [(10, 0), (20, 49), (40, 0), (50, 0), (50, 50), (10, 0)] {
        assert_eq!(overstep().await, lockout);
        clock.advance(secs(lockout - 1));
        assert_eq!(blocked_for(&limiter).await, Some(1));
        clock.advance(secs(1 + rest));
    }
    assert_eq!(overstep().await, 20);
    limiter.reset("k").await.unwrap();
    assert_eq!(overstep().await, 10);
    limiter.unblock("k").await.unwrap();
    clock.advance(secs(1));
    assert_eq!(overstep().await, 10);
}

pub async fn a_lockout_reports_the_longer_wait_and_lets_nobody_wait(
    backend: impl Backend,
    clock: ManualClock,
) {
    let limiter = strict_rate(&backend, "login", "1/min").lockout(secs(40), secs(600)).build();
    assert_eq!([blocked_for(&limiter).await, blocked_for(&limiter).await], [None, Some(60)]);
    assert_eq!(limiter.acquire("k").await.unwrap_err().reason(), Reason::Blocked);
    assert!(limiter.reserve("k", 1, Duration::MAX).await.is_err());
    clock.advance(secs(60));
    assert_eq!([blocked_for(&limiter).await, blocked_for(&limiter).await], [None, Some(80)]);
}
