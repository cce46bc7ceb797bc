//! What users have stored. Each fixture is what was written at midnight UTC on 1 January 2025, as key
//! and `DUMP` in hex. None is ever written again: every later release has to read them.

use std::{net::IpAddr, time::Duration};

use tower_weir::{Key, ManualClock, RateLimiter, Reason, redis::RedisBackend};

use crate::{
    redis_server::RedisServer,
    relay::connection,
    support::{millis, passes, quota, rate, slots, strict_rate},
};

/// The clock is a second after the dump.
async fn restored(dump: &str) -> (RedisServer, RedisBackend, ManualClock) {
    let server = RedisServer::start();
    let mut redis = connection(&server).await;
    for line in dump.lines() {
        let (key, hex) = line.split_once(' ').unwrap();
        let value: Vec<u8> = (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
            .collect();
        redis::cmd("RESTORE").arg(key).arg(0).arg(value).exec_async(&mut redis).await.unwrap();
    }
    let clock = ManualClock::new();
    let backend = RedisBackend::builder(server.url()).clock(clock.clone()).build().unwrap();
    clock.advance(millis(1_000));
    (server, backend, clock)
}

#[tokio::test]
async fn data_of_format_1_gives_the_right_decisions() {
    let (_server, backend, clock) = restored(include_str!("fixtures/format-1.dump")).await;

    // Each key had taken `cost` at once, a second ago.
    for (text, _cost, remaining, wait_when_spent) in FORMAT_1_COUNTERS {
        let limiter = rate(&backend, text, text);
        assert_eq!(passes(&limiter, "alice", 20).await, remaining, "{text}");
        let refusal = limiter.try_acquire("alice").await.unwrap_err();
        assert_eq!(refusal.retry_after(), Some(millis(wait_when_spent)), "{text}");
    }

    let stored = rate(&backend, "stored", "1/day");
    assert_eq!(stored.quota().await.unwrap(), quota("4/day"));
    assert_eq!(passes(&stored, "new", 9).await, 4);
    for (text, ..) in FORMAT_1_COUNTERS {
        assert_eq!(stored.quota_for(text).await.unwrap(), Some(quota(text)));
        assert_eq!(stored.peek(text).await.unwrap().quota(), quota(text));
    }
    let address: IpAddr = "2001:db8::7".parse().unwrap();
    for key in [Key::from(address), ("alice", 42).into(), Key::SHARED, "x".repeat(200).into()] {
        assert_eq!(stored.peek(key).await.unwrap().remaining(), 3);
    }

    // The limit is 2, and 1 for "tight". Each has one holder, and "tight" has a waiter too.
    let pool = slots(&backend, "pool", 9);
    let reason =
        async |key| pool.try_acquire(key).await.map(drop).map_err(|refusal| refusal.reason());
    let _second = pool.try_acquire("roomy").await.unwrap();
    assert_eq!(
        (reason("roomy").await, reason("tight").await),
        (Err(Reason::Busy), Err(Reason::Busy))
    );
    pool.set_limit_for("tight", 2).await.unwrap();
    assert_eq!(reason("tight").await, Err(Reason::Busy), "the free slot is the waiter's");
    clock.advance(millis(9_000));
    assert_eq!((reason("roomy").await, reason("tight").await), (Ok(()), Ok(())));
}

/// The quota, the cost that was taken, what remains a second later, and the wait in ms after that.
const FORMAT_1_COUNTERS: [(&str, u64, usize, u64); 7] = [
    ("10/min", 7, 3, 5_000),
    ("10/min burst=2 queue=5", 4, 0, 17_000),
    ("2/s pay-later", 9, 0, 2_500),
    ("1/s warm-up=4s", 1, 0, 1_500),
    ("10/min fixed", 6, 4, 59_000),
    ("10/day calendar offset=16h", 8, 2, 57_599_000),
    ("10/min sliding", 5, 5, 59_000),
];

#[tokio::test]
async fn data_of_format_1_with_months_bars_and_several_algorithms_gives_the_right_decisions() {
    let (_server, backend, clock) = restored(include_str!("fixtures/format-1-more.dump")).await;
    let wait = async |limiter: &RateLimiter, key| {
        let refusal = limiter.try_acquire(key).await.unwrap_err();
        (refusal.reason(), refusal.retry_after().unwrap().as_secs())
    };

    // One key had taken 1, 2, 3 and 4 under these, in this order.
    for (text, remaining) in
        [("10/day", 9), ("10/h fixed", 8), ("10/min sliding", 7), ("10/month", 6)]
    {
        assert_eq!(passes(&rate(&backend, "mixed", text), "alice", 20).await, remaining, "{text}");
    }

    // Each had taken 2.
    let stored = rate(&backend, "stored", "1/day");
    assert_eq!(stored.quota().await.unwrap(), quota("5/month"));
    for (key, remaining, hours) in [("alice", 3, 31 * 24), ("billed", 7, 16 * 24 + 5)] {
        assert_eq!(passes(&stored, key, 20).await, remaining);
        assert_eq!(wait(&stored, key).await, (Reason::OverQuota, hours * 3_600 - 1));
    }

    // One was blocked for an hour, and one locked out for a minute.
    let minute = Duration::from_secs(60);
    let logins = strict_rate(&backend, "login", "1/s").lockout(minute, 10 * minute).build();
    assert_eq!(wait(&logins, "blocked").await, (Reason::Blocked, 3_599));
    assert_eq!(wait(&logins, "locked").await, (Reason::Blocked, 59));
    clock.advance(minute);
    logins.try_acquire("locked").await.unwrap();
    assert_eq!(wait(&logins, "locked").await, (Reason::Blocked, 120));
}

#[tokio::test]
async fn data_of_format_1_with_temporary_values_gives_the_right_decisions() {
    let (_server, backend, clock) =
        restored(include_str!("fixtures/format-1-temporary.dump")).await;
    let (limiter, pool) = (rate(&backend, "api", "1/month"), slots(&backend, "pool", 1));
    let standing = async || {
        let (rates, slots) =
            (limiter.special_keys().await.unwrap(), pool.special_keys().await.unwrap());
        let rates = rates.iter().map(|(key, it)| {
            format!("{key} {} of {} {:?}", it.used(), it.quota(), it.temporary_for())
        });
        let slots =
            slots.iter().map(|(key, it)| format!("{key} {} {:?}", it.limit(), it.temporary_for()));
        rates.chain(slots).collect::<Vec<_>>()
    };

    // Each was set for a minute. The key that is blocked is so for an hour.
    let expected = [
        "blocked 0 of 9/h sliding Some(59s)",
        "own 4 of 9/month Some(59s)",
        "own 5 Some(59s)",
        "plain 5 Some(59s)",
    ];
    assert_eq!(standing().await, expected);
    assert_eq!((passes(&limiter, "own", 1).await, passes(&limiter, "blocked", 1).await), (1, 0));
    clock.advance(millis(59_000));
    assert_eq!(
        standing().await,
        ["blocked 0 of 1/month None", "own 5 of 6/month None", "own 2 None"]
    );
}

#[tokio::test]
async fn data_of_format_1_that_earlier_releases_stored_is_listed() {
    let listed = async |dump, name| {
        let (_server, backend, _) = restored(dump).await;
        let list = rate(&backend, name, "1/day").special_keys().await.unwrap();
        Vec::from_iter(list.iter().map(|(key, _)| key.to_string()))
    };
    let first = listed(include_str!("fixtures/format-1.dump"), "stored").await;
    assert!(
        FORMAT_1_COUNTERS.iter().all(|(text, ..)| first.contains(&text.to_string())),
        "{first:?}"
    );
    assert_eq!(listed(include_str!("fixtures/format-1-more.dump"), "login").await, ["blocked"]);
}
