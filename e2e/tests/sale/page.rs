//! The page, in headless Chromium, and the rush behind its button.

use std::{fs, process::Command};

use serde_json::json;

use crate::{
    client::{Reply, TOKEN},
    node::{Node, crowd_turn},
    program::scratch,
    redis_server::RedisServer,
};

const BROWSER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/browser");

/// A minute between turns, so that a slow browser still sees the countdown.
const FLAGS: &str = "--user-limit 1/min";

fn visit(script: &str, sale: &Node) {
    assert!(Command::new(format!("{BROWSER}/install")).status().unwrap().success());
    let screenshots = scratch().join("screenshots");
    fs::create_dir_all(&screenshots).unwrap();
    let mut node = Command::new("node");
    node.arg(format!("{BROWSER}/{script}")).args([&sale.url, TOKEN]).arg(screenshots);
    let visit = node.arg(sale.process.0.id().to_string()).output().unwrap();
    assert!(visit.status.success(), "{}", String::from_utf8_lossy(&visit.stderr));
}

#[tokio::test]
async fn a_visitor_buys_is_refused_starts_a_rush_compares_the_algorithms_and_plays_an_overload() {
    let _turn = crowd_turn().await;
    visit("sale.js", &Node::with_admin(FLAGS));
}

#[tokio::test]
async fn messages_last_as_long_as_they_are_true() {
    let _turn = crowd_turn().await;
    visit("messages.js", &Node::with_admin(FLAGS));
}

#[tokio::test]
async fn messages_last_as_long_as_they_are_true_on_redis() {
    let (_turn, redis) = (crowd_turn().await, RedisServer::start());
    visit("messages.js", &Node::on_redis(&redis.url(), FLAGS));
}

async fn start_rush(sale: &Node, buyers: i64) -> Reply {
    let headers = [("Content-Type", "application/json"), ("X-Forwarded-For", "127.0.0.7")];
    sale.send("POST /rush", &headers, &json!({"buyers": buyers}).to_string()).await
}

#[tokio::test]
async fn the_pages_rush_is_bounded_and_only_one_runs_at_a_time() {
    let sale = Node::start("");
    for buyers in [-1, 0, 10_001] {
        let reply = start_rush(&sale, buyers).await;
        assert_eq!(reply.status, 400);
        assert!(reply.message().contains("1 to 10000"));
    }
    // Another site's form can post text, but cannot call it JSON.
    assert_eq!(sale.send("POST /rush", &[], r#"{"buyers": 1}"#).await.status, 400);

    assert_eq!(start_rush(&sale, 100).await.outcome(), (202, "rush_started"));
    assert_eq!(start_rush(&sale, 100).await.outcome(), (409, "rush_under_way"));
}

#[tokio::test]
async fn the_pages_rush_counts_against_the_address_that_started_it() {
    let sale = Node::with_admin("--trusted-proxy 127.0.0.1");
    assert_eq!(sale.admin("PUT /admin/limits/ip/127.0.0.7", "0/s").await.status, 204);
    assert_eq!(start_rush(&sale, 1).await.status, 202);
    sale.until("/answers", json!({"ip_limit": 1})).await;
}
