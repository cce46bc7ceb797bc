//! `POST /seckill/{sku}`, `/stats` and `/metrics` in one process.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::node::{Node, OPEN_DOORS, crowd_turn, rush};

#[tokio::test]
async fn with_no_flags_a_buyer_gets_a_201_and_then_a_429() {
    let sale = Node::start("");
    assert_eq!(sale.buy(1, "alice").await.outcome(), (201, "ordered"));

    let refused = sale.buy(2, "alice").await;
    assert_eq!(refused.outcome(), (429, "user_limit"));
    let retry_after: u64 = refused.headers["retry-after"].to_str().unwrap().parse().unwrap();
    assert!((1..=10).contains(&retry_after));

    let stats = sale.stats().await;
    let untouched = json!({"stock": 100, "sold": 0});
    assert_eq!(
        stats["skus"],
        json!({"1": {"stock": 99, "sold": 1}, "2": untouched, "3": untouched})
    );
    let limits = json!({"ip": "1000/s", "user": "6/min burst=1", "sku": "20/s", "checkout": 10});
    assert_eq!(stats["limits"], limits);
    assert_eq!(stats["answers"], json!({"ordered": 1, "user_limit": 1}));
}

#[tokio::test]
async fn a_buyer_gets_one_of_each_product_until_it_is_sold_out() {
    let sale = Node::start(&format!("{OPEN_DOORS} --stock 2"));
    assert_eq!(sale.buy(1, "alice").await.status, 201);
    assert_eq!(sale.buy(1, "alice").await.outcome(), (409, "already_ordered"));
    assert_eq!(sale.buy(2, "alice").await.status, 201);
    assert_eq!(sale.buy(1, "bob").await.status, 201);
    assert_eq!(sale.buy(1, "carol").await.outcome(), (410, "sold_out"));
    assert_eq!(sale.buy(1, "alice").await.status, 409);
    assert_eq!(sale.level(1).await, (0, 2));
}

#[tokio::test]
async fn no_product_and_no_user_use_up_nobodys_turn() {
    let sale = Node::start("--user-limit 1/h --sku-limit 1/h");
    for sku in ["0", "4", "-1", "abc", "1.0", "%FF", "99999999999999999999999"] {
        assert_eq!(sale.buy(sku, "alice").await.outcome(), (404, "no_such_product"), "{sku}");
    }
    assert_eq!(sale.send("POST /seckill/1", &[], "").await.outcome(), (401, "no_user"));
    assert_eq!(sale.buy(1, "").await.outcome(), (401, "no_user"));
    assert_eq!(sale.get("/seckill/1").await.outcome(), (405, "wrong_method"));
    assert_eq!(sale.buy("", "alice").await.outcome(), (404, "not_found"));
    assert_eq!(sale.buy(1, "alice").await.status, 201);
}

#[tokio::test]
async fn the_address_limit_comes_first_and_covers_only_buying() {
    let sale = Node::start("--ip-limit 2/h");
    assert_eq!(sale.buy(9, "alice").await.status, 404);
    assert_eq!(sale.buy(1, "").await.status, 401);
    assert_eq!(sale.buy(1, "alice").await.outcome(), (429, "ip_limit"));
    assert_eq!(sale.get("/stats").await.status, 200);
    assert_eq!(sale.get("/").await.status, 200);
}

#[tokio::test]
async fn every_spelling_of_a_product_shares_its_limit_and_its_stock() {
    let sale = Node::start("--user-limit 9/h --sku-limit 3/h");
    assert_eq!(sale.buy("01", "alice").await.status, 201);
    assert_eq!(sale.buy("1", "alice").await.status, 409);
    assert_eq!(sale.buy("%31", "bob").await.status, 201);
    assert_eq!(sale.buy("001", "carol").await.outcome(), (429, "sku_limit"));
    assert_eq!(sale.level(1).await, (98, 2));
}

#[tokio::test]
async fn a_refusal_by_the_product_limit_costs_the_user_nothing() {
    let sale = Node::start("--user-limit 1/h --sku-limit 1/h");
    assert_eq!(sale.buy(1, "alice").await.status, 201);
    assert_eq!(sale.buy(1, "bob").await.outcome(), (429, "sku_limit"));
    assert_eq!(sale.buy(2, "bob").await.status, 201);
}

#[tokio::test]
async fn both_spellings_of_the_header_name_one_user() {
    let sale = Node::start("--user-limit 2/h");
    let underscored = async || sale.send("POST /seckill/1", &[("USER_ID", "alice")], "").await;
    assert_eq!(underscored().await.status, 201);
    assert_eq!(sale.buy(1, "alice").await.status, 409);
    assert_eq!(underscored().await.outcome(), (429, "user_limit"));
}

#[tokio::test]
async fn a_user_id_stays_text_however_odd_or_long() {
    let sale = Node::start(OPEN_DOORS);
    let markup = r#"<script>"Zoë"\</script>"#;
    assert_eq!(sale.buy(1, markup).await.message(), format!("It is yours, {markup}."));

    let long = "x".repeat(65_536);
    let reply = sale.buy(1, &format!("{long}a")).await;
    assert_eq!(reply.status, 201);
    assert!(reply.text.len() < 200);
    assert_eq!(sale.buy(1, &format!("{long}b")).await.status, 201);
    assert_eq!(sale.buy(1, &format!("{long}a")).await.status, 409);
}

#[tokio::test]
async fn a_buyer_who_finds_no_slot_waits_and_then_gets_a_503() {
    let sale = Node::start("--checkout-slots 1 --checkout-ms 600000 --checkout-wait-ms 300");
    let _paying = sale.buy_meanwhile(1, "alice");
    sale.until("/skus/1/sold", 1).await;

    let started = Instant::now();
    let refused = sale.buy(1, "bob").await;
    assert!(started.elapsed() >= Duration::from_millis(300));
    assert_eq!(refused.outcome(), (503, "checkout_busy"));
    assert_eq!(refused.headers["retry-after"], "1");
    assert_eq!(sale.stats().await["checkout"], json!({"in_use": 1, "waiting": 0}));
}

#[tokio::test]
async fn metrics_count_decisions_and_answers_and_name_no_user() {
    let sale = Node::start("--user-limit 1/h");
    sale.buy(1, "alice").await;
    sale.buy(2, "alice").await;
    let metrics = sale.get("/metrics").await.text;
    for line in [
        r#"weir_decisions_total{limiter="ip",outcome="admitted"} 2"#,
        r#"weir_decisions_total{limiter="user",outcome="refused"} 1"#,
        r#"seckill_answers_total{code="ordered"} 1"#,
    ] {
        assert!(metrics.lines().any(|found| found == line), "no {line} in {metrics}");
    }
    assert!(!metrics.contains("alice"));
}

#[tokio::test]
async fn two_thousand_buyers_at_once_on_a_stock_of_100_make_100_orders() {
    let _turn = crowd_turn().await;
    let sale = Node::start(OPEN_DOORS);
    assert_eq!(rush(&[&sale]).buyers("201 ordered"), 100);
    assert_eq!(sale.level(1).await, (0, 100));
}
