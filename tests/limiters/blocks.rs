//! What a block does to waiters and to a full table. The backends' suite has the rest.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tower_weir::{ErrorKind, LocalBackend, Quota, Rate, RateLimiter, Reason};

use crate::support::{
    Bench, EVERY_ALGORITHM, NANOSECOND, at_once, is_pending, ms, quota, secs, waiting,
};

/// When each caller gets in, in milliseconds. They come at these times, and `operator` runs beside them.
async fn entries(
    limiter: &RateLimiter,
    arrivals: &[u64],
    operator: impl Future,
) -> Vec<Result<u64, Reason>> {
    let start = Instant::now();
    let caller = async |at: &u64| {
        sleep(ms(*at)).await;
        limiter.acquire("k").await.map_err(|refusal| refusal.reason())?;
        Ok(start.elapsed().as_millis() as u64)
    };
    tokio::join!(join_all(arrivals.iter().map(caller)), operator).0
}

async fn block_at(limiter: &RateLimiter, at: u64, millis: u64) {
    sleep(ms(at)).await;
    limiter.block("k", ms(millis)).await.unwrap();
}

fn paced() -> RateLimiter {
    RateLimiter::new("upstream", Rate::per_second(1).burst(1))
}

fn paced_namesakes() -> (RateLimiter, RateLimiter) {
    let builder = RateLimiter::builder("api", quota("1/s burst=1")).backend(LocalBackend::new());
    (builder.clone().build(), builder.build())
}

#[tokio::test(start_paused = true)]
async fn sleepers_and_newcomers_go_after_a_block_in_order_and_at_the_quotas_pace() {
    let limiter = paced();
    let got = entries(&limiter, &[0, 1, 2, 3, 4, 600, 700], block_at(&limiter, 500, 2_000)).await;
    assert_eq!(got, [0, 2_500, 3_500, 4_500, 5_500, 6_500, 7_500].map(Ok));
}

#[tokio::test(start_paused = true)]
async fn a_block_that_ends_before_the_first_turn_changes_nothing() {
    let limiter = paced();
    let got = entries(&limiter, &[0, 1, 2, 200], block_at(&limiter, 100, 500)).await;
    assert_eq!(got, [0, 1_000, 2_000, 3_000].map(Ok));
}

#[tokio::test(start_paused = true)]
async fn blocks_that_follow_one_another_keep_the_order() {
    let limiter = paced();
    let operator = async {
        block_at(&limiter, 500, 2_000).await;
        block_at(&limiter, 1_500, 8_000).await;
        block_at(&limiter, 9_500, 1_000).await;
    };
    let got = entries(&limiter, &[0, 1, 2, 3, 600, 11_600], operator).await;
    assert_eq!(got, [0, 10_000, 11_000, 12_500, 13_500, 14_500].map(Ok));
}

#[tokio::test(start_paused = true)]
async fn unblocking_lets_the_held_go_at_once() {
    let limiter = paced();
    let operator = async {
        block_at(&limiter, 500, 3_600_000).await;
        sleep(ms(1_700)).await;
        limiter.unblock("k").await.unwrap();
    };
    assert_eq!(entries(&limiter, &[0, 1, 600], operator).await, [0, 2_200, 3_200].map(Ok));
}

#[tokio::test(start_paused = true)]
async fn another_limiter_of_the_name_blocks_and_unblocks_the_waiters_too() {
    let (limiter, admin) = paced_namesakes();
    let operator = async {
        block_at(&admin, 500, 3_600_000).await;
        sleep(ms(1_700)).await;
        admin.unblock("k").await.unwrap();
    };
    assert_eq!(entries(&limiter, &[0, 1, 2], operator).await, [0, 2_500, 3_500].map(Ok));
}

#[tokio::test(start_paused = true)]
async fn the_first_in_line_stays_first_when_it_finds_that_the_block_has_grown() {
    let (limiter, admin) = paced_namesakes();
    let operator = async {
        block_at(&admin, 0, 1_000).await;
        block_at(&admin, 900, 1_100).await;
    };
    assert_eq!(entries(&limiter, &[1, 2], operator).await, [2_000, 3_000].map(Ok));
}

#[tokio::test(start_paused = true)]
async fn a_sleeper_under_a_plan_is_refunded_under_that_plan() {
    let limiter = RateLimiter::new("api", quota("100/s fixed"));
    let plan = limiter.under(quota("1/s burst=1"));
    let got = entries(&plan, &[0, 1, 2, 3], block_at(&limiter, 500, 1_000)).await;
    assert_eq!(got, [0, 1_500, 2_500, 3_500].map(Ok));
}

#[tokio::test(start_paused = true)]
async fn to_find_no_place_among_the_waiters_starts_no_lockout() {
    let builder = RateLimiter::builder("api", quota("1/s burst=1")).max_waiters(1);
    let limiter = builder.lockout(secs(60), secs(60)).build();
    let got = entries(&limiter, &[0, 1, 2, 2_000], async {}).await;
    assert_eq!(got, [Ok(0), Ok(1_000), Err(Reason::TooManyWaiters), Ok(2_000)]);
}

#[tokio::test(start_paused = true)]
async fn under_every_algorithm_nobody_goes_in_a_block_or_overtakes() {
    for text in EVERY_ALGORITHM.into_iter().filter(|text| !text.contains("queue")) {
        let limiter = RateLimiter::new("api", quota(text));
        let arrivals = Vec::from_iter(0..40);
        let got = entries(&limiter, &arrivals, block_at(&limiter, 50, 4_000)).await;
        let got: Vec<_> = got.into_iter().map(Result::unwrap).collect();
        assert!(
            got.is_sorted() && !got.iter().any(|at| (51..4_050).contains(at)),
            "{text}: {got:?}"
        );
        assert!(got.contains(&4_050) && got[39] > 5_000, "{text}: {got:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_held_are_bounded_as_waiters_are() {
    let limiter = RateLimiter::builder("api", quota("1/s burst=1")).max_waiters(2).build();
    let got = entries(&limiter, &[0, 1, 600, 700], block_at(&limiter, 500, 2_000)).await;
    assert_eq!(got, [Ok(0), Ok(2_500), Ok(3_500), Err(Reason::Blocked)]);
}

#[test]
fn a_sleeper_that_leaves_after_a_block_is_refunded_once() {
    let bench = Bench::new("10/h fixed");
    bench.take(10).unwrap();
    let _stays_booked = bench.reserve(4).unwrap();
    let sleeper = waiting(bench.limiter.acquire_many("alice", 3));
    at_once(bench.limiter.block("alice", secs(3_601))).unwrap();
    drop(sleeper);
    bench.clock.advance(secs(3_601));
    assert_eq!(bench.remaining(), 6);
}

#[test]
fn a_held_request_that_nobody_polls_holds_nobody_up() {
    let bench = Bench::new("10/s");
    at_once(bench.limiter.block("alice", secs(1))).unwrap();
    let (_forgotten, mut next) =
        (waiting(bench.limiter.acquire("alice")), waiting(bench.limiter.acquire("alice")));
    bench.clock.advance(ms(999));
    assert!(is_pending(&mut next));
    bench.clock.advance(ms(1));
    at_once(next).unwrap();
}

#[test]
fn no_flood_evicts_a_block_and_past_half_of_the_table_a_block_is_an_error() {
    let Bench { limiter, backend, clock } = &Bench::holding(1_000, "1/h");
    for key in 0..500 {
        at_once(limiter.block(key, secs(60 + key))).unwrap();
    }
    let error = at_once(limiter.block("one more", secs(1))).unwrap_err();
    assert!(error.to_string().contains("500 keys are blocked already"), "{error}");
    at_once(limiter.block(7, secs(3_600))).unwrap();

    (1_000..50_000).for_each(|key| at_once(limiter.try_acquire(key)).unwrap());
    assert!(backend.keys_held() <= 1_000);
    assert!((0..500).all(|key| at_once(limiter.try_acquire(key)).is_err()));

    at_once(limiter.unblock(9)).unwrap();
    clock.advance(secs(60));
    let results = ["a", "b", "c"].map(|key| at_once(limiter.block(key, secs(1))).is_ok());
    assert_eq!(results, [true, true, false]);
}

#[tokio::test(start_paused = true)]
async fn a_key_that_is_locked_out_waits_for_the_longer_of_its_lockout_and_its_quota() {
    for (text, wait) in [("5/90day fixed", 90 * 86_400), ("1/30s burst=5", 30), ("5/s", 30)] {
        let builder = RateLimiter::builder("login", quota(text));
        let limiter = builder.lockout(secs(30), secs(3_600)).build();
        limiter.try_acquire_many("k", 5).await.unwrap();
        assert_eq!(limiter.try_acquire("k").await.unwrap_err().retry_after(), Some(secs(wait)));
        sleep(secs(30)).await;
        assert_eq!(limiter.try_acquire("k").await.is_ok(), wait == 30, "{text}");
    }
}

#[test]
fn lockouts_are_evicted_last_and_do_not_outgrow_the_table() {
    let Bench { backend, .. } = Bench::holding(1_000, "1/h");
    let builder = RateLimiter::builder("login", quota("1/h")).lockout(secs(60), secs(600));
    let limiter = builder.backend(backend.clone()).build();
    let twice = |key: u32| [(); 2].map(|()| at_once(limiter.try_acquire(key)).is_ok());
    (0..300).for_each(|key| assert_eq!(twice(key), [true, false]));
    (1_000..50_000).for_each(|key| at_once(limiter.try_acquire(key)).unwrap());
    assert!((0..300).all(|key| twice(key) == [false, false]));

    (50_000..60_000).for_each(|key| assert_eq!(twice(key), [true, false]));
    assert!(backend.keys_held() <= 1_000);
}

#[test]
fn a_block_or_a_lockout_may_last_a_hundred_days() {
    let longest = Quota::MAX_PERIOD;
    let backend = Bench::new("1/s").backend;
    let builder = RateLimiter::builder("login", quota("1/s")).backend(backend);
    let limiter = builder.lockout(longest, longest).build();
    at_once(limiter.block("blocked", longest)).unwrap();
    at_once(limiter.try_acquire("locked")).unwrap();
    for key in ["blocked", "locked"] {
        assert_eq!(at_once(limiter.try_acquire(key)).unwrap_err().retry_after(), Some(longest));
    }
}

#[test]
fn times_that_make_no_sense_are_errors_that_say_what_is_accepted() {
    let too_long = Quota::MAX_PERIOD + NANOSECOND;
    let bench = Bench::new("1/s");
    let mut errors = vec![at_once(bench.limiter.block("alice", too_long)).unwrap_err()];
    at_once(bench.limiter.block("alice", Duration::ZERO)).unwrap();
    assert_eq!((bench.backend.keys_held(), bench.passes(1)), (0, 1));
    for (first, longest) in [(Duration::ZERO, secs(1)), (secs(2), secs(1)), (secs(1), too_long)] {
        let builder = RateLimiter::builder("login", quota("1/s")).lockout(first, longest);
        errors.push(builder.try_build().unwrap_err());
    }
    for error in errors {
        assert_eq!(error.kind(), ErrorKind::InvalidConfig);
        assert!(error.to_string().contains("100 days"), "{error}");
    }
}

#[cfg(feature = "governor")]
#[test]
fn the_governor_backend_says_that_it_can_do_none_of_this() {
    let on_governor = |text| {
        RateLimiter::builder("api", quota(text))
            .backend(tower_weir::governor::GovernorBackend::new())
    };
    let limiter = on_governor("1/s").build();
    for error in [
        at_once(limiter.block("k", secs(1))).unwrap_err(),
        at_once(limiter.unblock("k")).unwrap_err(),
        at_once(at_once(limiter.reserve("k", 1, secs(0))).unwrap().settle(5)).unwrap_err(),
        on_governor("1/s").lockout(secs(1), secs(1)).try_build().unwrap_err(),
        on_governor("1/month").try_build().unwrap_err(),
    ] {
        assert_eq!(error.kind(), ErrorKind::Unsupported, "{error}");
    }
}
