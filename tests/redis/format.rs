//! What is stored in Redis: names, sizes, expiries, and data that format 1 wrote.

use std::{net::IpAddr, process::Command, time::Duration};

use tower_weir::{Key, ManualClock, Reason, redis::RedisBackend};

use crate::{
    redis_server::RedisServer,
    relay::connection,
    support::{eventually, keys, millis, node, passes, quota, rate, slots},
};

#[tokio::test]
async fn keys_have_the_documented_names() {
    let server = RedisServer::start();
    let limiter = rate(&node(server.url()), "a b", "1/h");
    let address = |text: &str| Key::from(text.parse::<IpAddr>().unwrap());
    for (key, name) in [
        (Key::from("al@x.io"), "al@x.io"),
        (Key::from("}\"\n:é"), "%7D%22%0A%3A%C3%A9"),
        (address("::ffff:192.0.2.1"), "ip=192.0.2.1"),
        (address("2001:db8::7"), "ip=2001:db8::/64"),
        (Key::from(("a,", 42)), "(a%2C,42)"),
        (Key::SHARED, "=shared"),
        // printf 'x%.0s' $(seq 129) | sha256sum
        (
            Key::from("x".repeat(129)),
            "sha256=0ec9eb33e74510bcdd1f2ea55206e82f21649c5c2becbf2b433eb475b34c01bd",
        ),
    ] {
        server.cli(&["FLUSHALL"]);
        limiter.try_acquire(key).await.unwrap();
        assert_eq!(keys(&server), [format!("weir:1:rate:{{a%20b:{name}}}")]);
    }
}

#[tokio::test]
async fn a_key_of_64_kb_takes_no_more_room_than_one_of_128_bytes() {
    let server = RedisServer::start();
    let backend = node(server.url());
    let mut room = Vec::new();
    for key in ["x".repeat(128), "\n".repeat(65_536)] {
        server.cli(&["FLUSHALL"]);
        rate(&backend, "size", "1/h").try_acquire(&key).await.unwrap();
        let _permit = slots(&backend, "size", 1).acquire(&key).await.unwrap();
        let usage = |key: &String| server.cli(&["MEMORY", "USAGE", key]).parse::<u64>().unwrap();
        room.push(keys(&server).iter().map(usage).sum::<u64>());
    }
    assert!(room[1] > 0 && room[1] <= room[0], "{room:?}");
}

#[tokio::test]
async fn every_counter_expires_soon_after_it_stops_mattering() {
    let server = RedisServer::start();
    let (backend, mut redis) = (node(server.url()), connection(&server).await);
    for text in [
        "1000/s burst=1",
        "1/day",
        "1/day queue=2",
        "1/day pay-later",
        "1/day fixed",
        "1/day calendar",
        "1/day sliding",
    ] {
        let limiter = rate(&backend, "life", text);
        limiter.reset("k").await.unwrap();
        for _ in 0..2 {
            limiter.reserve("k", 1, Duration::MAX).await.unwrap();
        }
        let life: u64 =
            redis::cmd("PTTL").arg("weir:1:rate:{life:k}").query_async(&mut redis).await.unwrap();
        let slack = millis(life) - limiter.peek("k").await.unwrap().reset_after();
        assert!((millis(1_000)..millis(5_000)).contains(&slack), "{text}: {slack:?}");
    }
}

#[tokio::test]
async fn a_second_algorithm_counts_beside_the_counter_for_as_long_as_both_matter() {
    let (server, clock) = (RedisServer::start(), ManualClock::new());
    let backend = RedisBackend::builder(server.url()).clock(clock.clone()).build().unwrap();
    let (name, brief) = ("weir:1:rate:{mixed:k}", rate(&backend, "mixed", "1/s"));
    let more = format!("{name}:more");
    let life = |key: &str| server.cli(&["TTL", key]).parse::<u64>().unwrap();
    for (text, kind) in [("1/day fixed", "string"), ("1/day sliding", "list")] {
        clock.advance(millis(1_000));
        assert_eq!(passes(&rate(&backend, "mixed", text), "k", 1).await, 1);
        assert_eq!(passes(&brief, "k", 2).await, 1);
        assert_eq!(keys(&server), [name, &more]);
        assert_eq!(server.cli(&["TYPE", name]), kind);
        assert!(life(name) > 86_400 && life(&more) < 100, "{text}");

        clock.advance(millis(86_400_000));
        assert_eq!(passes(&brief, "k", 2).await, 1);
        assert_eq!(keys(&server), [name]);
        assert_eq!(server.cli(&["STRLEN", name]), "57", "{text}");
        assert!(life(name) < 100, "{text}");
    }
}

#[tokio::test]
async fn every_key_of_a_semaphore_expires() {
    let server = RedisServer::start();
    let pool = slots(&node(server.url()), "life", 1);
    let _permit = pool.acquire("k").await.unwrap();
    let _waiter = tokio::spawn(async move { pool.acquire("k").await });
    eventually("it waits", async || keys(&server).len() == 4).await;
    for key in keys(&server) {
        let life: i64 = server.cli(&["PTTL", &key]).parse().unwrap();
        assert!((1..=12_000).contains(&life), "{key}: {life}");
    }
}

#[tokio::test]
async fn the_manuals_redis_cli_call_spends_the_same_budget() {
    let server = RedisServer::start();
    let limiter = rate(&node(server.url()), "sku", "50/h");
    limiter.try_acquire_many(42, 48).await.unwrap();

    let manual = include_str!("../../docs/redis-format.md");
    let call = manual.split("```sh\n").find(|block| block.starts_with("redis-cli EVAL")).unwrap();
    let call = call
        .split("```")
        .next()
        .unwrap()
        .replace("redis-cli", &format!("redis-cli -p {}", server.port));
    let verdict_and_remaining = || {
        let output =
            Command::new("sh").args(["-c", &call]).current_dir(env!("CARGO_MANIFEST_DIR")).output();
        let reply: Vec<_> =
            String::from_utf8(output.unwrap().stdout).unwrap().lines().map(String::from).collect();
        format!("{} {}", reply[0], reply[2])
    };
    assert_eq!(verdict_and_remaining(), "0 1");
    assert_eq!(passes(&limiter, "42", 5).await, 1);
    assert_eq!(verdict_and_remaining(), "1 0");
}

/// The fixture is what format 1 wrote at midnight UTC on 1 January 2025, as key and `DUMP` in hex.
/// It is never written again: every later release has to read it.
#[tokio::test]
async fn data_of_format_1_gives_the_right_decisions() {
    let server = RedisServer::start();
    let mut redis = connection(&server).await;
    for line in include_str!("fixtures/format-1.dump").lines() {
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
