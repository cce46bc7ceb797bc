use std::{net::Ipv4Addr, time::Duration};

use futures_util::future::join_all;
use tower_weir::{Key, ManualClock, RateLimiter, Reason};

use super::Backend;
use crate::support::{millis, passes, quota, rate, strict_rate};

const MINUTE: Duration = Duration::from_secs(60);

/// Each with how many it admits at once.
const ALGORITHMS: [(&str, usize); 8] = [
    ("5/min", 5),
    ("5/min queue=2", 1),
    ("5/min burst=3 queue=2", 3),
    ("2/s pay-later", 3),
    ("5/min warm-up=1min", 1),
    ("5/min fixed", 5),
    ("5/min calendar", 5),
    ("5/min sliding", 5),
];

pub async fn every_algorithm_admits_what_it_says_remains(
    backend: impl Backend,
    clock: ManualClock,
) {
    for (text, at_once) in ALGORITHMS {
        let limiter = rate(&backend, text, text);
        assert_eq!(limiter.peek("k").await.unwrap().remaining(), at_once as u64, "{text}");
        assert_eq!(passes(&limiter, "k", 10).await, at_once, "{text}");
        let wait = limiter.try_acquire("k").await.unwrap_err().retry_after().unwrap();
        clock.advance(wait - Duration::from_nanos(1));
        assert_eq!(passes(&limiter, "k", 1).await, 0, "{text}");
        clock.advance(Duration::from_nanos(1));
        assert_eq!(passes(&limiter, "k", 1).await, 1, "{text}");
    }
}

pub async fn a_reservation_takes_no_place_among_the_waiters(backend: impl Backend, _: ManualClock) {
    let limiter = strict_rate(&backend, "unslept", "1/min").max_waiters(0).build();
    for turn in 0..3 {
        assert_eq!(limiter.reserve("k", 1, MINUTE * 5).await.unwrap().delay(), MINUTE * turn);
    }
    assert_eq!(limiter.acquire("k").await.unwrap_err().reason(), Reason::TooManyWaiters);
}

/// Asked every millisecond. Refusals that this node remembers keep most of them from Redis.
pub async fn no_fraction_of_a_token_is_lost(backend: impl Backend, clock: ManualClock) {
    let limiter = rate(&backend, "third", "3/s");
    assert_eq!(passes(&limiter, "k", 4).await, 3);
    let mut passed = 0;
    for _ in 0..1_000_000 {
        clock.advance(millis(1));
        passed += passes(&limiter, "k", 1).await;
    }
    assert_eq!(passed, 3_000);
}

pub async fn extreme_rates_hold(backend: impl Backend, clock: ManualClock) {
    let day = Duration::from_secs(86_400);
    for (text, step, gained) in [
        ("1000000000/day", day / 100, 1_000_000_000),
        ("999999937/day", day / 100, 999_999_937),
        ("1/30day", day * 3, 10),
        ("600000000/s", Duration::from_nanos(7_000_001), 420_000_060),
        ("999999999999999/100day", day, 999_999_999_999_999),
    ] {
        let limiter = rate(&backend, text, text);
        limiter.try_acquire_many("k", quota(text).capacity()).await.unwrap();
        let mut taken = 0;
        for _ in 0..100 {
            clock.advance(step);
            let remaining = limiter.peek("k").await.unwrap().remaining();
            assert!(limiter.try_acquire_many("k", remaining + 1).await.is_err(), "{text}");
            limiter.try_acquire_many("k", remaining).await.unwrap();
            taken += remaining;
        }
        assert_eq!(taken, gained, "{text}");
    }
}

pub async fn a_cost_that_never_fits_and_a_closed_door_charge_nothing(
    backend: impl Backend,
    _: ManualClock,
) {
    for text in ["5/min", "5/min fixed", "5/min sliding"] {
        let limiter = rate(&backend, text, text);
        for cost in [6, u64::MAX] {
            let refusal = limiter.acquire_many("k", cost).await.unwrap_err();
            assert_eq!((refusal.reason(), refusal.retry_after()), (Reason::CostTooHigh, None));
        }
        limiter.set_quota(quota("0/s")).await.unwrap();
        assert_eq!(limiter.acquire_many("k", 0).await.unwrap_err().reason(), Reason::Closed);
        limiter.clear_quota().await.unwrap();
        assert_eq!(passes(&limiter, "k", 6).await, 5);
        limiter.try_acquire_many("k", 0).await.unwrap();
    }
}

pub async fn waiters_go_in_turn_and_the_last_one_is_refunded(
    backend: impl Backend,
    clock: ManualClock,
) {
    for text in ["1/s", "1/s queue=9", "1/s fixed", "1/s sliding"] {
        let limiter = rate(&backend, text, text);
        let reserve = async || limiter.reserve("k", 1, MINUTE).await.unwrap();
        let (_, second, third) = (reserve().await, reserve().await, reserve().await);
        assert_eq!((second.delay(), third.delay()), (millis(1_000), millis(2_000)), "{text}");
        second.cancel().await;
        let fourth = reserve().await;
        assert_eq!(fourth.delay(), millis(3_000), "{text}: a turn that others stand on stays");
        fourth.cancel();
        assert_eq!(reserve().await.delay(), millis(3_000), "{text}: the last turn comes back");
    }
    let limiter = rate(&backend, "sleep", "1/s");
    limiter.acquire("k").await.unwrap();
    let waiter = tokio::spawn({
        let limiter = limiter.clone();
        async move { limiter.acquire("k").await }
    });
    let is_booked = async || limiter.peek("k").await.unwrap().reset_after() == millis(2_000);
    crate::support::eventually("the turn is booked", is_booked).await;
    assert!(!waiter.is_finished());
    clock.advance(millis(1_000));
    waiter.await.unwrap().unwrap();
}

pub async fn many_callers_at_once_get_exactly_the_quota(backend: impl Backend, _: ManualClock) {
    for (text, at_once) in ALGORITHMS {
        let limiter = rate(&backend, text, text);
        // Runs of one key and of mixed keys, in more than one batch.
        let keys = (0..600).map(|caller| if caller < 300 { caller / 50 } else { caller % 12 });
        let decisions = join_all(keys.map(|key| limiter.try_acquire(key))).await;
        assert_eq!(decisions.iter().flatten().count(), 12 * at_once, "{text}");
    }
}

pub async fn quotas_are_set_read_and_cleared(backend: impl Backend, _: ManualClock) {
    let limiter = rate(&backend, "set", "10/min");
    assert_eq!(passes(&limiter, "k", 11).await, 10);
    assert!(limiter.set_quota_if_absent(quota("20/min")).await.unwrap());
    assert!(!limiter.set_quota_if_absent(quota("99/min")).await.unwrap());
    assert_eq!(limiter.quota().await.unwrap(), quota("20/min"));
    assert_eq!(passes(&limiter, "k", 11).await, 10);

    limiter.set_quota_for("k", quota("23/min")).await.unwrap();
    assert!(!limiter.set_quota_if_absent_for("k", quota("99/min")).await.unwrap());
    assert_eq!(limiter.peek("k").await.unwrap().quota(), quota("23/min"));
    assert_eq!((passes(&limiter, "k", 9).await, passes(&limiter, "other", 30).await), (3, 20));

    limiter.clear_quota_for("k").await.unwrap();
    limiter.clear_quota().await.unwrap();
    assert_eq!(limiter.quota_for("k").await.unwrap(), None);
    assert_eq!((passes(&limiter, "k", 1).await, passes(&limiter, "new", 30).await), (0, 10));

    for text in
        ALGORITHMS.map(|(text, _)| text).into_iter().chain(["1/day calendar offset=16h", "0/s"])
    {
        limiter.set_quota_for(text, quota(text)).await.unwrap();
        assert_eq!(limiter.quota_for(text).await.unwrap(), Some(quota(text)));
        assert_eq!(passes(&limiter, text, 6).await as u64, quota(text).capacity(), "{text}");
    }
}

pub async fn a_reset_key_starts_afresh(backend: impl Backend, _: ManualClock) {
    for (text, at_once) in ALGORITHMS {
        let limiter = rate(&backend, text, text);
        passes(&limiter, "k", 9).await;
        passes(&limiter, "other", 9).await;
        limiter.reset("k").await.unwrap();
        assert_eq!(
            (passes(&limiter, "k", 9).await, passes(&limiter, "other", 1).await),
            (at_once, 0),
            "{text}"
        );
    }
}

/// On a cluster the two keys are in different slots.
pub async fn a_refusal_by_one_limiter_costs_nothing_under_another(
    backend: impl Backend,
    _: ManualClock,
) {
    let spent = rate(&backend, "spent", "1/h");
    spent.try_acquire("sku").await.unwrap();
    for (text, at_once) in ALGORITHMS {
        let user = rate(&backend, text, text);
        for both in [[(&user, "alice"), (&spent, "sku")], [(&spent, "sku"), (&user, "alice")]] {
            let refusal = RateLimiter::reserve_all(both, 1, Duration::ZERO).await.unwrap_err();
            assert_eq!((refusal.limiter(), refusal.reason()), ("spent", Reason::OverQuota));
        }
        assert_eq!(passes(&user, "alice", 9).await, at_once, "{text}");
    }
}

pub async fn limiters_and_unusual_keys_never_mix(backend: impl Backend, _: ManualClock) {
    let long = "x".repeat(65_536);
    let texts = [
        "",
        "b:c",
        "c",
        "c}:quota",
        "{c}",
        "c\r\nFLUSHALL\r\n",
        "'); redis.call('flushall') --",
        "%63",
    ];
    let lookalikes = ["=shared", "192.0.2.1", "ip=192.0.2.1", "(a,bc)"];
    let mut keys: Vec<_> = texts.into_iter().chain(lookalikes).map(Key::from).collect();
    keys.extend([
        Key::SHARED,
        Ipv4Addr::new(192, 0, 2, 1).into(),
        ("a", "bc").into(),
        ("ab", "c").into(),
    ]);
    keys.extend([format!("{long}a"), format!("{long}b"), format!("a{long}")].map(Key::from));
    keys.push(Key::from(&b"\xff\0"[..]));
    let limiters = ["a", "a:b", "a}"].map(|name| rate(&backend, name, "1/h"));
    for is_first_round in [true, false] {
        for (limiter, key) in
            limiters.iter().flat_map(|limiter| keys.iter().map(move |key| (limiter, key)))
        {
            let reason = limiter.try_acquire(key).await.map_err(|refusal| refusal.reason());
            assert_eq!(
                reason,
                if is_first_round { Ok(()) } else { Err(Reason::OverQuota) },
                "{limiter:?}"
            );
        }
    }
}

/// As when a deploy changes the quota that a limiter is built with.
pub async fn a_changed_algorithm_starts_afresh(backend: impl Backend, _: ManualClock) {
    let families = &ALGORITHMS[2..];
    for (old, _) in families {
        for (new, at_once) in families.iter().filter(|(new, _)| new != old) {
            let key = format!("{old} {new}");
            passes(&rate(&backend, "deploy", old), &key, 5).await;
            assert_eq!(passes(&rate(&backend, "deploy", new), &key, 6).await, *at_once, "{key}");
        }
    }
}

pub async fn a_clock_that_jumps_gains_one_burst_at_most(backend: impl Backend, clock: ManualClock) {
    for (text, at_once) in ALGORITHMS {
        let (limiter, start) = (rate(&backend, text, text), clock.now());
        passes(&limiter, "k", 9).await;
        let wait = limiter.try_acquire("k").await.unwrap_err().retry_after().unwrap();
        clock.set(start - MINUTE);
        assert_eq!(
            limiter.try_acquire("k").await.unwrap_err().retry_after(),
            Some(wait + MINUTE),
            "{text}"
        );
        clock.set(start + MINUTE * 60 * 24);
        assert_eq!(passes(&limiter, "k", 9).await, at_once, "{text}");
    }
}

pub async fn a_count_outlives_requests_under_other_algorithms(
    backend: impl Backend,
    clock: ManualClock,
) {
    let (plan, own) = (rate(&backend, "mixed", "20/h fixed"), rate(&backend, "mixed", "100/h"));
    assert_eq!((passes(&plan, "k", 5).await, passes(&own, "k", 1).await), (5, 1));
    assert_eq!((passes(&plan, "k", 30).await, passes(&own, "k", 200).await), (15, 99));

    let families = &ALGORITHMS[2..];
    for first in 0..families.len() {
        let in_turn = || families.iter().cycle().skip(first).take(families.len());
        let (key, mut passed) = (first.to_string(), [0; 6]);
        for _ in 0..6 {
            for (index, (text, _)) in in_turn().enumerate() {
                passed[index] += passes(&rate(&backend, "all", text), &key, 1).await;
            }
        }
        assert!(in_turn().map(|(_, at_once)| *at_once).eq(passed), "{first}: {passed:?}");
    }
    rate(&backend, "all", "5/min").reset("0").await.unwrap();
    clock.advance(Duration::from_nanos(1));
    for (text, at_once) in families {
        assert_eq!(passes(&rate(&backend, "all", text), "0", 6).await, *at_once, "{text}");
    }
}

pub async fn a_sliding_refund_reaches_past_4096_grants(backend: impl Backend, clock: ManualClock) {
    let limiter = rate(&backend, "reach", "100000/min sliding");
    for (later, comes_back) in [(300, 50_000), (4_096, 50_000), (4_097, 0)] {
        let large = limiter.reserve(later, 50_000, Duration::ZERO).await.unwrap();
        for _ in 0..later {
            clock.advance(millis(1));
            limiter.try_acquire(later).await.unwrap();
        }
        large.cancel().await;
        let remaining = async || limiter.peek(later).await.unwrap().remaining();
        assert_eq!(remaining().await, 50_000 - later + comes_back);
        clock.advance(MINUTE - millis(100));
        assert_eq!(remaining().await, 100_000 - 100, "the later grants keep their times");
    }
}
