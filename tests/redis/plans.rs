//! A key whose plan or billing day changes.

use std::time::Duration;

use tower_weir::{ManualClock, RateLimiter};

use crate::{
    each_backend::on_each_backend,
    suite::Backend,
    support::{passes, quota, rate},
};

on_each_backend!(
    what_was_used_under_a_larger_plan_drains_at_that_plans_rate,
    back_under_the_larger_plan_a_key_has_no_more_than_if_it_had_never_left,
    going_down_and_up_again_and_again_gains_nothing,
    a_months_count_is_dropped_if_its_last_charge_came_before_the_new_period,
    a_months_count_carries_over_whole_if_its_last_charge_is_in_the_new_period,
);

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3_600);
const DAY: Duration = Duration::from_secs(86_400);
const LARGE: &str = "100000/day";
const SMALL: &str = "1000/day";

async fn remaining(limiter: &RateLimiter) -> u64 {
    limiter.peek("k").await.unwrap().remaining()
}

async fn wait(limiter: &RateLimiter) -> Duration {
    limiter.try_acquire("k").await.unwrap_err().retry_after().unwrap()
}

async fn what_was_used_under_a_larger_plan_drains_at_that_plans_rate(
    backend: impl Backend,
    clock: ManualClock,
) {
    for way in ["lowered", "raise taken back", "given for the request"] {
        let limiter = rate(&backend, way, if way == "lowered" { LARGE } else { SMALL });
        match way {
            "lowered" => {
                limiter.try_acquire_many("k", 90_000).await.unwrap();
                limiter.set_quota(quota(SMALL)).await.unwrap();
            }
            "raise taken back" => {
                limiter.set_quota_for("k", quota(LARGE)).await.unwrap();
                limiter.try_acquire_many("k", 90_000).await.unwrap();
                limiter.clear_quota_for("k").await.unwrap();
            }
            _ => limiter.under(quota(LARGE)).try_acquire_many("k", 90_000).await.unwrap(),
        }
        // 89,000 have to drain before the rest fits.
        let told = wait(&limiter).await;
        assert!((DAY * 89 / 100..=DAY).contains(&told), "{way}: {told:?}");
        clock.advance(10 * HOUR);
        assert_eq!(wait(&limiter).await, told - 10 * HOUR, "{way}");
        clock.advance(told - 10 * HOUR - SECOND);
        assert_eq!(wait(&limiter).await, SECOND, "{way}");
        clock.advance(SECOND);
        assert_eq!(passes(&limiter, "k", 5).await, 1, "{way}");

        // From here on it is the small plan's rate.
        clock.advance(6 * HOUR);
        assert_eq!(remaining(&limiter).await, 250, "{way}");
    }
}

#[derive(Clone, Copy, Debug)]
enum Meanwhile {
    Nothing,
    IsRefused,
    Reserves,
    ReservesAndCancels,
    SettlesAt(u64),
}

async fn back_under_the_larger_plan_a_key_has_no_more_than_if_it_had_never_left(
    backend: impl Backend,
    clock: ManualClock,
) {
    use Meanwhile::*;
    let mut wrong = Vec::new();
    // What the small plan holds, and what is charged or refunded under it, may drain more slowly.
    for (meanwhile, may_lack) in [
        (Nothing, 1_000),
        (IsRefused, 1_000),
        (Reserves, 1_500),
        (ReservesAndCancels, 1_500),
        (SettlesAt(95_000), 6_000),
        (SettlesAt(85_000), 6_000),
    ] {
        for hours in [0, 1, 12, 21, 22, 30] {
            let case = format!("{meanwhile:?}, {hours} h");
            let [left, stayed] =
                ["left", "stayed"].map(|name| rate(&backend, &format!("{name} {case}"), LARGE));
            for (limiter, plan) in [(&left, SMALL), (&stayed, LARGE)] {
                let estimate = limiter.reserve("k", 90_000, Duration::ZERO).await.unwrap();
                limiter.set_quota(quota(plan)).await.unwrap();
                let reserve = async || limiter.reserve("k", 500, Duration::MAX).await.unwrap();
                match meanwhile {
                    Nothing => {}
                    IsRefused if plan == SMALL => assert_eq!(passes(limiter, "k", 1).await, 0),
                    IsRefused => {}
                    Reserves => drop(reserve().await),
                    ReservesAndCancels => reserve().await.cancel().await,
                    SettlesAt(cost) => estimate.settle(cost).await.unwrap(),
                }
            }
            clock.advance(hours * HOUR);
            left.clear_quota().await.unwrap();
            let (has, would_have) = (remaining(&left).await, remaining(&stayed).await);
            let expected = would_have.saturating_sub(may_lack)..=would_have;
            if !expected.contains(&has) {
                wrong.push(format!("{case}: {has}, not {expected:?}"));
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

async fn going_down_and_up_again_and_again_gains_nothing(
    backend: impl Backend,
    clock: ManualClock,
) {
    let large = rate(&backend, "api", LARGE);
    let (small, mut taken) = (large.under(quota(SMALL)), 0);
    for _ in 0..48 {
        for limiter in [&large, &small] {
            let all = remaining(limiter).await;
            limiter.try_acquire_many("k", all).await.unwrap();
            taken += all + passes(limiter, "k", 1).await as u64;
            clock.advance(HOUR / 2);
        }
    }
    // The burst, and 47 hours of the large plan's rate.
    assert!((290_000..=295_834).contains(&taken), "{taken}");
}

/// The clock starts on 1 January.
fn january(day: u32) -> Duration {
    ManualClock::new().now() + (day - 1) * DAY
}

async fn a_months_count_is_dropped_if_its_last_charge_came_before_the_new_period(
    backend: impl Backend,
    clock: ManualClock,
) {
    for (case, charged, refused, changed) in [
        ("unasked", january(5), None, january(10)),
        ("refused under the new day", january(5), Some(january(12)), january(10)),
        ("refused under the old day", january(5), Some(january(17) + HOUR), january(17) + 2 * HOUR),
        ("on the eve", january(17) - SECOND, None, january(17)),
    ] {
        let limiter = rate(&backend, case, "1000/month");
        clock.set(charged);
        limiter.try_acquire_many("k", 1_000).await.unwrap();
        if let Some(refused) = refused.filter(|&refused| refused < changed) {
            clock.set(refused);
            assert_eq!(wait(&limiter).await, january(32) - refused, "{case}");
        }
        clock.set(changed);
        limiter.set_quota(quota("1000/month day=17")).await.unwrap();
        if let Some(refused) = refused.filter(|&refused| refused > changed) {
            clock.set(refused);
            assert_eq!(wait(&limiter).await, january(17) - refused, "{case}");
        }
        clock.set(january(18));
        assert_eq!(limiter.try_acquire_many("k", 1_000).await, Ok(()), "{case}");
        assert_eq!(wait(&limiter).await, 30 * DAY, "{case}");
    }
}

async fn a_months_count_carries_over_whole_if_its_last_charge_is_in_the_new_period(
    backend: impl Backend,
    clock: ManualClock,
) {
    for (plan, last_charge, ends) in [
        ("1000/month day=17", january(18), january(31 + 17)),
        ("1000/month day=17", january(17), january(31 + 17)),
        ("1000/month day=17 offset=5h", january(17) + 6 * HOUR, january(31 + 17) + 5 * HOUR),
        ("1000/month day=25", january(6), january(25)),
    ] {
        let case = format!("{plan}, {last_charge:?}");
        let limiter = rate(&backend, &case, "1000/month");
        for (time, cost) in [(january(5), 600), (last_charge, 300)] {
            clock.set(time);
            limiter.try_acquire_many("k", cost).await.unwrap();
        }
        clock.set(january(20));
        limiter.set_quota(quota(plan)).await.unwrap();
        assert_eq!(remaining(&limiter).await, 100, "{case}");
        limiter.try_acquire_many("k", 100).await.unwrap();
        clock.set(ends - SECOND);
        assert_eq!(wait(&limiter).await, SECOND, "{case}");
        clock.set(ends);
        assert_eq!(remaining(&limiter).await, 1_000, "{case}");
    }
}
