//! What is stored in Redis: names, sizes and expiries.

use std::{net::IpAddr, process::Command, time::Duration};

use tower_weir::{Key, ManualClock, redis::RedisBackend};

use crate::{
    redis_server::RedisServer,
    relay::connection,
    support::{eventually, keys, millis, node, passes, rate, slots},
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
