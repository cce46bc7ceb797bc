//! The governor backend, and our token bucket beside governor's.

use std::{num::NonZeroU32, time::Duration};

use governor::clock::{Clock, FakeRelativeClock};
use tower_weir::{
    ErrorKind, LocalBackend, ManualClock, Quota, QuotaHeaders, Rate, RateLimitLayer, RateLimiter,
    Reason, governor::GovernorBackend,
};

use crate::support::{Log, app, by_user, from_user, ms, send, statuses, to};

fn nonzero(number: u32) -> NonZeroU32 {
    NonZeroU32::new(number).unwrap()
}

fn on_governor(quota: impl Into<Quota>, clock: &ManualClock) -> RateLimiter {
    RateLimiter::builder("api", quota).backend(GovernorBackend::with_clock(clock.clone())).build()
}

fn on_local(quota: impl Into<Quota>, clock: &ManualClock) -> RateLimiter {
    let backend = LocalBackend::builder().clock(clock.clone()).build();
    RateLimiter::builder("api", quota).backend(backend).build()
}

#[tokio::test]
async fn our_token_bucket_and_governors_decide_alike_to_the_nanosecond() {
    for seed in 0..100 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (gap, burst) = (10_u64.pow(random.u32(..11)) * random.u64(1..99), random.u32(1..20));
        let theirs = governor::Quota::with_period(Duration::from_nanos(gap)).unwrap();
        let theirs = theirs.allow_burst(nonzero(burst));
        let (their_clock, clock) = (FakeRelativeClock::default(), ManualClock::new());
        let reference = governor::RateLimiter::dashmap_with_clock(theirs, their_clock.clone());
        let quota = Quota::try_from(theirs).unwrap();
        let ours = [on_local(quota, &clock), on_governor(quota, &clock)];

        for step in 0..200 {
            let (key, cost) = (random.u8(..2), random.u32(1..=burst + 1));
            let expected = match reference.check_key_n(&key, nonzero(cost)) {
                Ok(fits) => fits.map_err(|later| Some(later.wait_time_from(their_clock.now()))),
                Err(_) => Err(None),
            };
            for limiter in &ours {
                let decided = limiter.try_acquire_many(key, cost.into()).await;
                let decided = decided.map_err(|refusal| refusal.retry_after());
                assert_eq!(decided, expected, "seed {seed}, step {step}, {quota}");
            }
            let pauses = [0, gap, random.u64(..=gap * u64::from(burst))];
            let pause = Duration::from_nanos(pauses[random.usize(..3)]);
            their_clock.advance(pause);
            clock.advance(pause);
        }
    }
}

/// governor rounds the gap between tokens down to whole nanoseconds: 1⅔ becomes 1.
#[tokio::test]
async fn where_the_gap_is_no_whole_number_of_nanoseconds_governor_admits_too_much() {
    let (quota, clock) = (Rate::per_second(600_000_000), ManualClock::new());
    for (limiter, expected) in [(on_local(quota, &clock), 300), (on_governor(quota, &clock), 500)] {
        limiter.try_acquire_many("link", 600_000_000).await.unwrap();
        clock.advance(ms(500));
        let mut megabytes = 0;
        while limiter.try_acquire_many("link", 1_000_000).await.is_ok() {
            megabytes += 1;
        }
        assert_eq!(megabytes, expected);
    }
}

#[test]
fn governors_quota_converts_into_the_one_that_a_person_would_write() {
    let every = |seconds| governor::Quota::with_period(Duration::from_secs(seconds)).unwrap();
    for (theirs, ours) in [
        (governor::Quota::per_second(nonzero(10)), "10/s"),
        (governor::Quota::per_minute(nonzero(120)), "120/min"),
        (governor::Quota::per_second(nonzero(10)).allow_burst(nonzero(20)), "10/s burst=20"),
        (governor::Quota::per_hour(nonzero(5)).allow_burst(nonzero(1)), "5/h burst=1"),
        (governor::Quota::per_second(nonzero(3)), "3/999999999ns"),
        (every(7).allow_burst(nonzero(2)), "2/14s"),
        (every(7).allow_burst(NonZeroU32::MAX), "1/7s burst=4294967295"),
    ] {
        assert_eq!(Quota::try_from(theirs).unwrap().to_string(), ours);
    }
    assert_eq!(Quota::try_from(every(101 * 86_400)).unwrap_err().kind(), ErrorKind::InvalidQuota);
}

#[tokio::test]
async fn it_limits_a_router_with_the_same_headers_as_the_default_backend() {
    let clock = ManualClock::new();
    let [local, governed] = [on_local, on_governor].map(|on| {
        let cost = |req: &mut tower_weir::Head| req.uri.query().unwrap().parse().unwrap();
        let rule = tower_weir::Rule::global(on(Rate::per_minute(6), &clock)).cost(cost);
        app(RateLimitLayer::all([rule]).quota_headers(QuotaHeaders::Draft8))
    });
    for (cost, status) in [(4, 200), (3, 429), (2, 200), (1, 429), (3, 429)] {
        let request = || to(&format!("/?{cost}"));
        let (expected, answer) = (send(&local, request()).await, send(&governed, request()).await);
        assert_eq!((answer.status, answer.headers), (status, expected.headers), "cost {cost}");
    }
}

#[tokio::test]
async fn what_governor_cannot_do_is_an_error_that_says_so() {
    let limiter = on_governor(Rate::per_day(1), &ManualClock::new());
    let mut errors =
        vec![limiter.peek("a").await.unwrap_err(), limiter.reset("a").await.unwrap_err()];
    for text in ["1/s sliding", "1/s queue=1", "2,000,000,000/s", "1/s burst=5,000,000,000"] {
        let quota: Quota = text.parse().unwrap();
        errors.push(limiter.set_quota(quota).await.unwrap_err());
        let builder = RateLimiter::builder("api", quota).backend(GovernorBackend::new());
        errors.push(builder.try_build().unwrap_err());
    }
    for error in errors {
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert!(error.to_string().starts_with("the governor backend cannot"), "{error}");
    }
    assert!(!limiter.is_backend_down());
}

#[tokio::test]
async fn it_books_no_turn_and_gives_each_quota_counts_of_its_own() {
    let limiter = on_governor(Rate::per_day(1), &ManualClock::new());
    assert_eq!(limiter.acquire("a").await, Ok(()));
    assert_eq!(limiter.acquire("a").await.unwrap_err().reason(), Reason::OverQuota);
    assert_eq!(limiter.try_acquire_many("a", 0).await, Ok(()));
    limiter.set_quota(Rate::per_day(2)).await.unwrap();
    assert_eq!(limiter.try_acquire_many("a", 2).await, Ok(()));
    limiter.set_quota(Rate::per_day(0)).await.unwrap();
    assert_eq!(limiter.try_acquire("b").await.unwrap_err().reason(), Reason::Closed);
}

#[tokio::test]
async fn a_requests_quota_that_governor_cannot_enforce_is_logged_once_and_counted_locally() {
    let log = Log::start();
    let rule = tower_weir::Rule::new(on_governor(Rate::per_day(9), &ManualClock::new()), by_user);
    let app = app(RateLimitLayer::all([rule.quota(|_| Some(Rate::per_day(2).sliding_window()))]));
    assert_eq!(statuses(&app, ["alice"; 3].map(from_user)).await, [200, 200, 429]);
    assert_eq!(log.take().iter().filter(|line| line.starts_with("ERROR")).count(), 1);
}
