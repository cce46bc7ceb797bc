//! A large response, and clients that do not read it.

use std::net::SocketAddr;

use axum::{Router, body::Body, routing::get};
use http::Request;
use http_body_util::BodyExt;
use tokio::io::AsyncReadExt;
use tower_weir::ConcurrencyLayer;

use crate::{
    support::{MIB, begin, http2_client, in_time, serve, status},
    waiting::eventually,
};

const LENGTH: usize = 32 * MIB;

async fn serve_one_at_a_time() -> SocketAddr {
    let file = get(async || vec![b'x'; LENGTH]);
    serve(Router::new().route("/", file).layer(ConcurrencyLayer::global(1))).await
}

#[tokio::test]
async fn of_five_clients_that_do_not_read_one_is_served() {
    let server = serve_one_at_a_time().await;
    let (mut clients, mut statuses) = (Vec::new(), Vec::new());
    for _ in 0..5 {
        let mut client = begin(server, "GET /", "connection: close\r\n").await;
        statuses.push(status(&mut client).await);
        clients.push(client);
    }
    assert_eq!(statuses, [200, 503, 503, 503, 503]);

    let mut rest = String::new();
    in_time(clients[0].read_to_string(&mut rest)).await.unwrap();
    let (head, file) = rest.split_once("\r\n\r\n").unwrap();
    assert!(head.contains(&format!("content-length: {LENGTH}")) && file.len() == LENGTH);
    assert_eq!(status(&mut begin(server, "GET /", "").await).await, 200);
    // That client has hung up.
    eventually("the slot is free", async || {
        status(&mut begin(server, "GET /", "").await).await == 200
    })
    .await;
}

#[tokio::test]
async fn over_http2_too() {
    let server = serve_one_at_a_time().await;
    let get = async || {
        let request = Request::get(format!("http://{server}/")).body(Body::empty());
        http2_client(server).await.send_request(request.unwrap()).await.unwrap()
    };
    let first = get().await;
    assert_eq!(first.status(), 200);
    for _ in 0..4 {
        assert_eq!(get().await.status(), 503);
    }
    assert_eq!(in_time(first.into_body().collect()).await.unwrap().to_bytes().len(), LENGTH);
    assert_eq!(get().await.status(), 200);
}
