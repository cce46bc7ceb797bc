//! Building limiters, and the calls and types that programs are written against.

use std::{fmt::Debug, time::Duration};

use tower::BoxError;
use tower_weir::{
    Budget, Clock, ConcurrencyLimiter, Error, ErrorKind, Key, LocalBackend, ManualClock, Permit,
    Quota, Rate, RateLimiter, Refusal, Reservation,
};

use crate::support::{Bench, ms, secs};

#[tokio::test(start_paused = true)]
async fn the_limiters_work_with_no_http_in_a_spawned_task() {
    let task = tokio::spawn(async {
        let per_user = RateLimiter::new("user", Rate::per_minute(6));
        per_user.try_acquire("alice").await?;
        per_user.acquire("alice").await?;
        per_user.acquire_many("alice", 3).await?;
        let turn = per_user.reserve("alice", 1, Duration::from_secs(5)).await?;
        assert_eq!(turn.delay(), Duration::ZERO);
        turn.cancel();
        assert_eq!(per_user.peek("alice").await?.remaining(), 1);
        per_user.reset("alice").await?;
        per_user.try_acquire_many("alice", 6).await?;

        let per_sku = RateLimiter::builder("sku", Rate::per_second(1).burst(2)).build();
        per_sku.set_quota(Rate::per_second(500)).await?;
        per_sku.set_quota_for(42_u64, Rate::per_second(5)).await?;
        assert_eq!(per_sku.peek(42).await?.remaining(), 5);

        let slots = ConcurrencyLimiter::new("export", 2);
        let permit = slots.acquire("tenant-7").await?;
        slots.set_limit(4).await?;
        assert_eq!((slots.name(), slots.limit().await?), ("export", 4));
        drop(permit);
        Ok::<_, BoxError>(())
    });
    task.await.unwrap().unwrap();
}

const _SHARED_BETWEEN_THREADS: () = {
    const fn check<T: Send + Sync + Debug + 'static>() {}
    check::<(RateLimiter, ConcurrencyLimiter, Permit, Reservation)>();
    check::<(Refusal, Error, Quota, Rate, Key, Budget)>();
    check::<(LocalBackend, Clock, ManualClock)>();
};

#[test]
fn a_refusal_says_which_limit_and_for_how_long_but_not_whose() {
    let bench = Bench::new("5/s");
    bench.passes(5);
    let refusal = bench.take(1).unwrap_err();
    assert_eq!((refusal.limiter(), refusal.retry_after()), ("api", Some(ms(200))));
    let expected = "refused by limiter \"api\": the quota is used up; retry in 200ms";
    assert_eq!(refusal.to_string(), expected);
    assert!(!format!("{refusal:?}").contains("alice"));
}

#[test]
fn a_name_that_cannot_go_into_a_header_is_an_error() {
    for name in ["", "line\nbreak", "秒杀", "del\x7f", &"n".repeat(129)] {
        let errors = [
            RateLimiter::builder(name, Rate::per_second(1)).try_build().unwrap_err(),
            ConcurrencyLimiter::builder(name, 1).try_build().unwrap_err(),
        ];
        for error in errors {
            assert_eq!(error.kind(), ErrorKind::InvalidConfig);
            assert!(error.to_string().contains(&format!("{name:?}")), "{error}");
        }
    }
    assert_eq!(RateLimiter::new("~".repeat(128), Rate::per_second(1)).name().len(), 128);
}

#[test]
fn debug_output_says_how_things_are_set() {
    let (rate, pool) =
        (RateLimiter::builder("api", Rate::per_second(7)), ConcurrencyLimiter::builder("pool", 7));
    let bench = Bench::new("1/7s");
    bench.take(1).unwrap();
    for (text, parts) in [
        (format!("{rate:?}"), ["api", "7"]),
        (format!("{:?}", rate.build()), ["api", "7"]),
        (format!("{pool:?}"), ["pool", "7"]),
        (format!("{:?}", pool.build()), ["pool", "7"]),
        (format!("{:?}", bench.reserve(1).unwrap()), ["delay", "7s"]),
    ] {
        assert!(parts.iter().all(|part| text.contains(part)), "{text}");
    }
}

#[test]
fn a_deadline_of_zero_is_an_error() {
    let built = RateLimiter::builder("api", Rate::per_second(1)).deadline(ms(0)).try_build();
    assert!(built.unwrap_err().to_string().contains("deadline"));
}

#[test]
fn a_rate_from_configuration_is_an_error_where_it_cannot_be_represented() {
    for (count, period) in [(1, Duration::ZERO), (1, Duration::MAX), (u64::MAX, secs(1))] {
        assert_eq!(Rate::try_new(count, period).unwrap_err().kind(), ErrorKind::InvalidQuota);
    }
}

#[test]
#[should_panic(expected = "the period \"0s\" is out of range")]
fn a_zero_period_in_code_panics() {
    Rate::new(1, Duration::ZERO);
}

#[test]
#[should_panic(expected = "invalid limiter name \"\"")]
fn a_wrong_name_in_code_panics() {
    ConcurrencyLimiter::new("", 1);
}

#[tokio::test]
async fn a_refusal_holds_the_whole_name_whatever_its_length() {
    for length in [1, 23, 24, 25, 128] {
        let name = format!("{} ", "n".repeat(length - 1));
        let limiter = RateLimiter::new(&name, Rate::per_day(0));
        let refusal = limiter.try_acquire("k").await.unwrap_err();
        drop(limiter);
        assert_eq!(refusal.clone().limiter(), name);
    }
}
