//! The operator's verbs, beside a node that has the same file.

use std::net::IpAddr;

use serde_json::json;
use tower_weir::{Key, config::Limits, redis::RedisBackend};

use crate::{
    desk::{Desk, assert_says},
    redis_server::{RedisCluster, RedisServer},
};

pub const LIMITS: &str = r#"
rule.login = { key = "ip", quota = "2/day", shared = true }
rule.api = { key = ["header:team", "query:id as number"], quota = "2/day", by = "header:plan", quotas.pro = "5/day", shared = true }
rule.user = { key = "account", quota = "2/day", shared = true }
rule.export = { key = "all", slots = 2, shared = true }
rule.local = { key = "ip", quota = "2/day" }
"#;

fn node(url: &str) -> Limits {
    let redis = RedisBackend::builder(url).prefix("shop").build().unwrap();
    Limits::builder().key("account", |_| Some("a")).redis(redis).parse(LIMITS).unwrap()
}

#[tokio::test]
async fn a_key_is_typed_as_a_person_would() {
    let (redis, desk) = (RedisServer::start(), Desk::with_limits(LIMITS));
    let (node, flags) = (node(&redis.url()), format!("--redis {} --prefix shop", redis.url()));
    let address = |text: &str| Key::from(text.parse::<IpAddr>().unwrap());
    for (rule, key, typed) in [
        ("login", address("192.0.2.1"), "192.0.2.1"),
        ("login", address("2001:db8::1"), "2001:db8::2"),
        ("login", address("192.0.2.2"), "--encoded ip=192.0.2.2"),
        ("api", Key::from(("red team", 7)), "red~team 007"),
        ("user", Key::from(-5), "-5"),
    ] {
        node.rate_limiter(rule).unwrap().try_acquire(&key).await.unwrap();
        assert_eq!(desk.json(&format!("status {flags} {rule} {typed}"))["used"], 1, "{typed}");
    }
    assert_eq!(desk.json(&format!("status {flags} api red~team 7 --plan pro"))["remaining"], 4);
    let mut from_environment = desk.command("status --prefix shop login 192.0.2.1");
    let output = from_environment.env("WEIR_REDIS", redis.url()).output().unwrap();
    assert_says(
        &String::from_utf8_lossy(&output.stdout),
        &["login 192.0.2.1: 2/day", "1 used, 1 left"],
    );
}

#[tokio::test]
async fn a_change_says_what_it_was_and_what_it_is_now() {
    let (redis, desk) = (RedisServer::start(), Desk::with_limits(LIMITS));
    let flags = format!("--redis {} --prefix shop", redis.url());
    node(&redis.url()).rate_limiter("user").unwrap().try_acquire("ann").await.unwrap();
    for (order, field, was, now) in [
        ("set user ann 9/day", "remaining", json!(1), json!(8)),
        ("set user ann 20/day --for 24h", "quota", json!("9/day"), json!("20/day")),
        ("clear user ann", "source", json!("key"), json!("file")),
        ("block user ann --for 1h", "remaining", json!(1), json!(0)),
        ("unblock user ann", "remaining", json!(0), json!(1)),
        ("reset user ann", "used", json!(1), json!(0)),
        ("set user 3/day", "quota", json!("2/day"), json!("3/day")),
        ("clear user", "source", json!("limiter"), json!("file")),
        ("set export 7", "limit", json!(2), json!(7)),
        ("set export all 1 --for 1h", "limit", json!(7), json!(1)),
    ] {
        let change = desk.json(&format!("{order} {flags}"));
        assert_eq!((&change["was"][field], &change["now"][field]), (&was, &now), "{order}");
    }
    assert_says(
        &desk.text(&format!("set user ann 4/day --for 2h {flags}")),
        &["was: 2/day (the file's)", "now: 4/day (its own for "],
    );
}

#[test]
fn a_change_that_does_not_do_what_it_seems_to_says_so() {
    let (redis, desk) = (RedisServer::start(), Desk::with_limits(LIMITS));
    let weir = |order: &str| desk.text(&format!("{order} --redis {}", redis.url()));
    assert!(!weir("set user ann 9/day~burst=3").contains("algorithm"));
    for (order, note) in [
        ("set user ann 9/day~sliding", "another algorithm"),
        ("set api 9/day", "keep their plan's: pro"),
        ("list", "api: 9/day (set for the whole rule"),
        ("block user ann --for 2M", "blocked for 2m more"),
        ("reset user ann", "until weir unblock"),
        ("set export all 1 --for 1h", "a limit of 1"),
        ("clear export", "comes first"),
    ] {
        assert_says(&weir(order).replace("1m 59s", "2m"), &[note]);
    }
}

#[test]
fn a_listed_key_can_be_typed_back_and_a_list_says_when_it_lacks_a_shard() {
    let (mut cluster, desk) = (
        RedisCluster::with_config(false, "cluster-require-full-coverage no"),
        Desk::with_limits(LIMITS),
    );
    let flags = format!("--redis {}", cluster.url());
    for key in
        ["login 192.0.2.1", "api red~team 7", "user \x1b[2J", &format!("user {}", "x".repeat(200))]
    {
        desk.text(&format!("block {key} --for 1h {flags}"));
    }
    let list = desk.text(&format!("list {flags}"));
    let blocked = Vec::from_iter(list.lines().filter(|line| line.contains("blocked for")));
    assert!(blocked.len() == 4 && !list.contains('\x1b'), "{list}");
    for line in blocked {
        desk.text(&format!(
            "unblock {} {flags}",
            line.split_once(": ").unwrap().0.replace('\'', "")
        ));
    }
    let empty = json!({ "login": [], "api": [], "user": [], "export": [] });
    assert_eq!(
        desk.json(&format!("list {flags}")),
        json!({ "rules": empty, "overridden": {}, "complete": true })
    );
    cluster.nodes[2].kill();
    assert_eq!(desk.json(&format!("list user {flags}"))["complete"], false);
}
