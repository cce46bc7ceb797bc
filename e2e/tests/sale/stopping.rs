//! Ctrl-C and SIGTERM.

use std::{io::Write, net::TcpStream};

use crate::{
    node::{Node, crowd_turn},
    redis_server::RedisServer,
};

#[tokio::test]
async fn a_buyer_in_checkout_gets_their_answer_before_the_stop() {
    for signal in ["INT", "TERM"] {
        let mut sale = Node::start("--checkout-ms 1000");
        let paying = sale.buy_meanwhile(1, "alice");
        sale.until("/skus/1/sold", 1).await;
        sale.stop(signal).assert_success();
        assert_eq!(paying.await.unwrap().status, 201);
    }
}

#[tokio::test]
async fn a_client_that_never_finishes_its_request_does_not_hold_up_the_stop() {
    let mut sale = Node::start("");
    let mut slow = TcpStream::connect(sale.url.trim_start_matches("http://")).unwrap();
    slow.write_all(b"POST /seckill/1 HTTP/1.1\r\n").unwrap();
    sale.stats().await;
    sale.stop("TERM").assert_success();
}

#[tokio::test]
async fn a_node_that_stops_gives_its_slots_back_at_once() {
    let _turn = crowd_turn().await;
    let redis = RedisServer::start();
    let mut leaving = Node::on_redis(&redis.url(), "--checkout-slots 1 --checkout-ms 600000");
    let staying = Node::on_redis(&redis.url(), "--checkout-slots 1 --checkout-wait-ms 0");
    let paying = leaving.buy_meanwhile(1, "alice");
    staying.until("/skus/1/sold", 1).await;
    assert_eq!(staying.buy(1, "bob").await.outcome(), (503, "checkout_busy"));

    leaving.stop("TERM").assert_success();
    // A lease that had been left behind would have seconds to run.
    assert_eq!(staying.buy(1, "carol").await.status, 201);
    assert_eq!(paying.await.unwrap().outcome(), (503, "stopping"));
}

#[tokio::test]
async fn a_frozen_redis_does_not_hold_up_the_stop() {
    let redis = RedisServer::start();
    let mut sale = Node::on_redis(&redis.url(), "--checkout-ms 600000");
    let _paying = sale.buy_meanwhile(1, "alice");
    sale.until("/skus/1/sold", 1).await;
    redis.freeze();
    sale.stop("INT").assert_success();
}
