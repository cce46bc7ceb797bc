//! A sale whose Redis is down, frozen or emptied.

use crate::{
    client::stranger,
    node::{Node, crowd_turn},
    redis_server::RedisServer,
};

#[tokio::test]
async fn a_node_starts_without_redis_and_sells_once_it_is_there() {
    let _turn = crowd_turn().await;
    let mut redis = RedisServer::stopped("");
    let sale = Node::on_redis(&redis.url(), "--stock 5");
    assert_eq!(sale.buy(1, "alice").await.outcome(), (503, "stock_unavailable"));
    assert_eq!(sale.admin("PUT /admin/limits/sku", "1/s").await.status, 503);
    assert_eq!(sale.admin("PUT /admin/stock/1", "9").await.status, 503);
    let stats = sale.stats().await;
    assert_eq!(stats["redis"], "down");
    assert!(stats["skus"].is_null());

    redis.restart();
    sale.until("/redis", "up").await;
    assert_eq!(sale.buy(1, "bob").await.status, 201);
    assert_eq!(sale.level(1).await, (4, 1));
}

#[tokio::test]
async fn the_failure_policy_decides_who_gets_as_far_as_the_stock() {
    let redis = RedisServer::stopped("");
    for (policy, codes) in [
        ("local", ["stock_unavailable", "sku_limit"]),
        ("allow", ["stock_unavailable", "stock_unavailable"]),
        ("refuse", ["limit_unavailable", "limit_unavailable"]),
    ] {
        let sale = Node::on_redis(&redis.url(), &format!("--sku-limit 1/h --on-failure {policy}"));
        for code in codes {
            assert_eq!(sale.buy(1, &stranger()).await.outcome().1, code, "{policy}");
        }
    }
}

#[tokio::test]
async fn nobody_waits_for_a_redis_that_is_known_to_be_frozen() {
    let _turn = crowd_turn().await;
    let redis = RedisServer::start();
    let flags = "--sku-limit 1000/s --checkout-slots 1 --checkout-wait-ms 5000";
    let sale = Node::on_redis(&redis.url(), flags);
    assert_eq!(sale.buy(1, "alice").await.status, 201);

    redis.freeze();
    assert_eq!(sale.buy(2, "bob").await.outcome(), (503, "stock_unavailable"));
    sale.until("/redis", "down").await;
    // If each held the one slot for a deadline, most of these would find the checkout busy.
    let buyers: Vec<_> = (0..30).map(|_| stranger()).collect();
    for reply in futures_util::future::join_all(buyers.iter().map(|it| sale.buy(1, it))).await {
        assert_eq!(reply.outcome(), (503, "stock_unavailable"));
    }

    redis.thaw();
    sale.until("/redis", "up").await;
    assert_eq!(sale.buy(1, "carol").await.status, 201);
    assert_eq!(sale.level(1).await, (98, 2));
}

#[tokio::test]
async fn the_sale_starts_afresh_when_redis_loses_its_data() {
    let _turn = crowd_turn().await;
    let mut redis = RedisServer::start();
    let sale = Node::on_redis(&redis.url(), "--stock 1");
    assert_eq!(sale.statuses(1, 2).await, [201, 410]);

    redis.cli(&["FLUSHALL"]);
    redis.cli(&["SCRIPT", "FLUSH"]);
    assert_eq!(sale.statuses(1, 2).await, [201, 410]);

    redis.restart();
    sale.until("/skus/1/stock", 1).await;
    assert_eq!(sale.statuses(1, 2).await, [201, 410]);
}

#[tokio::test]
async fn a_wrong_password_is_logged_once_and_never_shown() {
    let _turn = crowd_turn().await;
    let redis = RedisServer::with_config("requirepass p@ss");
    let url = |password| format!("redis://:{password}@127.0.0.1:{}/2", redis.port);
    assert_eq!(Node::on_redis(&url("p%40ss"), "").buy(1, "alice").await.status, 201);

    let mut sale = Node::on_redis(&url("hunter2"), "");
    assert_eq!(sale.statuses(1, 3).await, [503; 3]);
    assert!(!sale.admin("PUT /admin/limits/sku", "1/s").await.message().contains("hunter2"));
    let log = sale.stop("TERM").stderr;
    assert_eq!(log.matches("the stock cannot be reached").count(), 1, "{log}");
    assert!(log.contains("password") && !log.contains("hunter2"), "{log}");
}

#[tokio::test]
async fn a_redis_that_forbids_scripts_is_named_in_the_log_once() {
    let _turn = crowd_turn().await;
    let redis = RedisServer::with_config("user default on nopass ~* &* +@all -@scripting");
    let mut sale = Node::on_redis(&redis.url(), "");
    assert_eq!(sale.statuses(1, 3).await, [503; 3]);
    let log = sale.stop("TERM").stderr;
    let lines: Vec<_> = log.lines().filter(|line| line.contains("a command of the sale")).collect();
    assert!(matches!(lines[..], [line] if line.contains("evalsha")), "{log}");
}
