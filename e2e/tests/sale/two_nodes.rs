//! Two processes on one Redis.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use serde_json::Value;

use crate::{
    client::{Client, stranger},
    node::{Node, OPEN_DOORS, crowd_turn, rush, start_rush},
    redis_server::RedisServer,
    waiting::eventually,
};

/// The sum over both nodes of the number at a JSON pointer in `/stats`.
async fn total(nodes: [&Node; 2], pointer: &str) -> u64 {
    let stats = [nodes[0].stats().await, nodes[1].stats().await];
    stats.iter().filter_map(|stats| stats.pointer(pointer).and_then(Value::as_u64)).sum()
}

#[tokio::test]
async fn a_product_limit_of_50_an_hour_admits_50_in_all() {
    let _turn = crowd_turn().await;
    let (_redis, a, b) = Node::pair("--sku-limit 50/h --checkout-wait-ms 30000");
    let report = rush(&[&a, &b]);
    assert_eq!((report.buyers("201 ordered"), report.buyers("429 sku_limit")), (50, 1950));
}

#[tokio::test]
async fn one_a_second_with_a_burst_of_two_holds_over_both_and_for_each_product() {
    let _turn = crowd_turn().await;
    let (_redis, a, b) = Node::pair("--sku-limit 1/s~burst=2 --ip-limit 1000000/s");
    let started = Instant::now();
    let mut admitted = rush(&[&a, &b]).buyers("201 ordered");
    assert!((2..=2 + started.elapsed().as_secs()).contains(&admitted), "{admitted}");

    let (after_rush, admitted_in_rush) = (Instant::now(), admitted);
    for node in [&a, &b].into_iter().cycle() {
        let is_last = after_rush.elapsed() > Duration::from_millis(3100);
        admitted += u64::from(node.buy(1, &stranger()).await.status == 201);
        if is_last {
            break;
        }
    }
    assert!((admitted_in_rush + 3..=2 + started.elapsed().as_secs()).contains(&admitted));
    assert_eq!([a.statuses(2, 1).await, b.statuses(2, 1).await].concat(), [201, 201]);
}

#[tokio::test]
async fn a_stock_of_100_makes_100_orders() {
    let _turn = crowd_turn().await;
    let (_redis, a, b) = Node::pair(OPEN_DOORS);
    assert_eq!(rush(&[&a, &b]).buyers("201 ordered"), 100);
    assert_eq!([a.level(1).await, b.level(1).await], [(0, 100); 2]);
}

#[tokio::test]
async fn no_more_are_in_checkout_over_both_than_there_are_slots() {
    let _turn = crowd_turn().await;
    // Nobody leaves the checkout, so every order is a buyer who is in it.
    let (_redis, a, b) =
        Node::pair(&format!("{OPEN_DOORS} --checkout-slots 7 --checkout-ms 600000"));
    let _rush = start_rush(&[&a, &b]);
    eventually("every buyer is in checkout or refused", async || {
        total([&a, &b], "/answers/checkout_busy").await + total([&a, &b], "/checkout/in_use").await
            == 2000
    })
    .await;
    assert_eq!(total([&a, &b], "/checkout/in_use").await, 7);
    assert_eq!(a.level(1).await, (93, 7));
}

#[tokio::test]
async fn a_node_that_joins_shares_the_orders_and_does_not_restock() {
    let _turn = crowd_turn().await;
    let redis = RedisServer::start();
    let first = Node::on_redis(&redis.url(), "--stock 2");
    let long_id = "'\"]] x".repeat(10_000);
    assert_eq!(first.buy(1, &long_id).await.status, 201);
    drop(first);

    let second = Node::on_redis(&redis.url(), "--stock 500");
    assert_eq!([second.level(1).await, second.level(2).await], [(1, 1), (2, 0)]);
    assert_eq!(second.buy(1, &long_id).await.status, 409);
    assert_eq!(second.statuses(1, 2).await, [201, 410]);
    let stored = redis.cli(&["SMEMBERS", "seckill:buyers:1"]);
    assert_eq!(stored.lines().map(str::len).collect::<Vec<_>>(), [40, 40]);
}

#[tokio::test]
async fn what_an_operator_changes_on_one_node_holds_on_the_other() {
    let _turn = crowd_turn().await;
    let (_redis, a, b) = Node::pair("--stock 0");
    for (route, body) in [("stock/1", "9"), ("limits/sku/1", "2/h"), ("limits/checkout", "3")] {
        assert_eq!(a.admin(&format!("PUT /admin/{route}"), body).await.status, 204);
    }
    assert_eq!(b.stats().await["limits"]["checkout"], 3);
    assert_eq!(b.statuses(1, 3).await, [201, 201, 429]);

    assert_eq!(a.admin("DELETE /admin/limits/sku/1", "").await.status, 204);
    eventually("the reset reaches the other node", async || b.statuses(1, 1).await == [201]).await;
}

#[tokio::test]
async fn a_node_killed_half_way_through_100_000_buyers_oversells_nothing_and_loses_no_order() {
    const STOCK: u64 = 3000;
    const AT_ONCE: usize = 64;
    let _turn = crowd_turn().await;
    let flags = format!("{OPEN_DOORS} --stock {STOCK} --checkout-slots 200 --checkout-ms 0");
    let (_redis, doomed, survivor) = Node::pair(&flags);
    // Product 1 has 4,000 buyers, spread evenly, so it is selling on both nodes at the kill. The
    // rest want product 2, which sells out early and whose limit then turns most of them away.
    assert_eq!(doomed.admin("PUT /admin/limits/sku/2", "6000/day").await.status, 204);
    let buy = async |node: &Client, buyer: usize| {
        let line = if buyer.is_multiple_of(25) { "POST /seckill/1" } else { "POST /seckill/2" };
        Some(node.try_send(line, &[("User-Id", &buyer.to_string())], "").await.ok()?.status)
    };
    let visit = async |buyer: usize| {
        if buyer == 50_000 {
            doomed.process.signal("KILL");
        }
        // As a load balancer would, send a buyer whose node gives no answer to the other one.
        let first = if buyer.is_multiple_of(2) { buy(&doomed, buyer).await } else { None };
        match first {
            Some(status) => (buyer, status),
            None => (buyer, buy(&survivor, buyer).await.unwrap()),
        }
    };
    let answers: Vec<_> =
        stream::iter(0..100_000).map(visit).buffer_unordered(AT_ONCE).collect().await;

    assert_eq!([survivor.level(1).await, survivor.level(2).await], [(0, STOCK); 2]);
    let answered = |status| answers.iter().filter(move |it| it.1 == status).map(|it| it.0);
    // A 409 here is a buyer whose order was taken by the node that died before it could answer.
    // A 503 may hide an order too, if Redis was slow.
    let known_orders = (answered(201).count() + answered(409).count()) as u64;
    let doubtful = answered(503).count() as u64;
    assert!((known_orders..=known_orders + doubtful).contains(&(2 * STOCK)), "{known_orders}");
    assert!(answered(409).count() <= AT_ONCE);
    assert!(answered(201).any(|buyer| buyer > 60_000));

    assert_eq!(survivor.admin("PUT /admin/limits/sku/2", "1000000/s").await.status, 204);
    eventually("product 2 is open", async || survivor.statuses(2, 1).await == [410]).await;
    let again = stream::iter(answered(201)).map(|buyer| buy(&survivor, buyer));
    assert!(again.buffer_unordered(AT_ONCE).all(async |status| status == Some(409)).await);
}
