//! The `rush` command.

use std::sync::{
    Arc,
    atomic::{AtomicI64, Ordering::SeqCst},
};

use axum::{
    Json, Router,
    routing::{get, post},
};
use http::StatusCode;
use serde_json::json;
use tokio::net::TcpListener;

use crate::{
    node::Node,
    program::{Ended, run},
    redis_server::free_port,
};

/// Sends `buyers` to a sale that answers them all 201, and whose `books` turn the number of those
/// answers into stock and orders.
async fn rush_on_mock(buyers: u32, books: fn(i64) -> (i64, i64)) -> Ended {
    let answered = Arc::new(AtomicI64::new(0));
    let counter = answered.clone();
    let buy = async move || {
        counter.fetch_add(1, SeqCst);
        StatusCode::CREATED
    };
    let stats = async move || {
        let (stock, sold) = books(answered.load(SeqCst));
        Json(json!({"skus": {"1": {"stock": stock, "sold": sold}}}))
    };
    let mock = Router::new().route("/seckill/1", post(buy)).route("/stats", get(stats));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let arguments =
        format!("rush --url http://{} --buyers {buyers}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, mock).into_future());
    tokio::task::spawn_blocking(move || run(&arguments)).await.unwrap()
}

#[tokio::test]
async fn one_order_beyond_the_stock_fails_the_rush_whether_or_not_the_books_show_it() {
    let open = |answered| (5 - answered, answered);
    let hidden = |answered: i64| (5 - answered.min(5), answered.min(5));
    rush_on_mock(5, open).await.assert_success();
    rush_on_mock(6, open).await.assert_failure_naming(&["oversold: 6 orders on a stock of 5"]);
    rush_on_mock(6, hidden).await.assert_failure_naming(&["oversold: 6 orders on a stock of 5"]);
}

#[tokio::test]
async fn a_201_that_is_not_in_the_books_fails_the_rush() {
    let forgetful = |answered: i64| (5 - answered.min(2), answered.min(2));
    rush_on_mock(3, forgetful).await.assert_failure_naming(&["orders lost"]);
}

#[tokio::test]
async fn the_report_has_outcomes_latencies_and_stock_and_each_rush_brings_new_buyers() {
    let sale = Node::start("--stock 7 --checkout-wait-ms 60000");
    let rush = || run(&format!("rush --url {}/ --buyers 5 --sku 3", sale.url));
    assert_eq!(rush().buyers("201 ordered"), 5);

    let report = rush();
    report.assert_success();
    assert_eq!((report.buyers("201 ordered"), report.buyers("410 sold_out")), (2, 3));
    for part in ["p50", "p99", "product 3: stock 2 before and 0 after, 2 orders booked"] {
        assert!(report.stdout.contains(part), "no {part:?} in {}", report.stdout);
    }
}

#[test]
fn a_rush_that_is_too_large_or_has_nowhere_to_go_says_so() {
    let dead = format!("http://127.0.0.1:{}", free_port());
    for (flags, parts) in [
        ("", [&*dead, "refused"]),
        ("--buyers 1000001", ["--buyers", "1000000"]),
        ("--buyers 0", ["--buyers", "1000000"]),
        ("--at-once 10001", ["--at-once", "10000"]),
        ("--sku 4", ["--sku", "1, 2 and 3"]),
        ("--url 127.0.0.1:1", ["--url", "http://"]),
    ] {
        run(&format!("rush --url {dead} {flags}")).assert_failure_naming(&parts);
    }
    run("rush --buyers 5").assert_failure_naming(&["--url"]);
}
