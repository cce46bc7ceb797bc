//! The layers in real servers on loopback: axum's, and bare hyper.

use std::{convert::Infallible, net::SocketAddr};

use axum::{Router, routing::get};
use bytes::Bytes;
use http_body_util::Full;
use hyper::{Request, Response, body::Incoming, server::conn::http1};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    time::{sleep, timeout},
};
use tower::ServiceBuilder;
use tower_weir::{ConcurrencyLayer, ConcurrencyLimiter, Key, Rate, RateLimitLayer};

use crate::{permits::routes, support::ms};

async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

async fn serve(app: Router) -> SocketAddr {
    let (listener, address) = listen().await;
    let server = axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>());
    tokio::spawn(server.into_future());
    address
}

async fn start_request(server: SocketAddr, path: &str) -> TcpStream {
    let mut connection = TcpStream::connect(server).await.unwrap();
    let request = format!("GET {path} HTTP/1.1\r\nhost: test\r\nconnection: close\r\n\r\n");
    connection.write_all(request.as_bytes()).await.unwrap();
    connection
}

/// The whole response, on a connection of its own.
async fn fetch(server: SocketAddr, path: &str) -> String {
    let (mut connection, mut response) = (start_request(server, path).await, String::new());
    timeout(ms(60_000), connection.read_to_string(&mut response)).await.unwrap().unwrap();
    response
}

#[track_caller]
fn assert_has(response: &str, pieces: &[&str]) {
    assert!(pieces.iter().all(|piece| response.contains(piece)), "{response}");
}

#[tokio::test]
async fn three_routes_and_five_connections_share_one_budget() {
    let paths = ["/a", "/b", "/c"];
    let app = paths.iter().fold(Router::new(), |app, path| app.route(path, get(async || "hello")));
    let limit = RateLimitLayer::new(Rate::per_day(4), |req| req.client_ip());
    let server = serve(app.layer(ConcurrencyLayer::global(9)).layer(limit)).await;
    for path in paths.iter().cycle().take(4) {
        assert_has(&fetch(server, path).await, &["200 OK", "content-length: 5\r\n", "hello"]);
    }
    assert_has(&fetch(server, "/b").await, &["429 Too Many Requests", "retry-after: "]);
}

#[tokio::test]
async fn both_layers_work_in_bare_hyper() {
    let (listener, server) = listen().await;
    let limits = ServiceBuilder::new()
        .layer(RateLimitLayer::new(Rate::per_day(2), |req| req.client_ip()))
        .layer(ConcurrencyLayer::new(1, |req| req.client_ip()))
        .service_fn(async |_: Request<Incoming>| {
            Ok::<_, Infallible>(Response::new(Full::new(Bytes::from("hello"))))
        });
    tokio::spawn(async move {
        while let Ok((connection, peer)) = listener.accept().await {
            let with_peer = move |mut request: Request<Incoming>| {
                request.extensions_mut().insert(peer);
                request
            };
            let service = ServiceBuilder::new().map_request(with_peer).service(limits.clone());
            let (io, service) = (TokioIo::new(connection), TowerToHyperService::new(service));
            tokio::spawn(http1::Builder::new().serve_connection(io, service));
        }
    });
    for _ in 0..2 {
        assert_has(&fetch(server, "/").await, &["200 OK", "content-length: 5\r\n", "hello"]);
    }
    assert_has(&fetch(server, "/").await, &["429 ", "content-length: ", "\"limit\":\"rule-1\"}"]);
}

#[tokio::test]
async fn a_client_that_hangs_up_in_the_handler_or_in_the_body_frees_its_slot() {
    let slots = ConcurrencyLimiter::new("export", 1);
    let server = serve(routes().layer(ConcurrencyLayer::global(&slots).wait())).await;
    for path in ["/stuck", "/endless"] {
        let connection = start_request(server, path).await;
        let taken = async {
            while slots.try_acquire(Key::SHARED).await.is_ok() {
                sleep(ms(1)).await;
            }
        };
        timeout(ms(60_000), taken).await.expect("the request holds no slot");
        drop(start_request(server, "/stuck").await);
        let next = tokio::spawn(fetch(server, "/"));
        drop(connection);
        assert_has(&next.await.unwrap(), &["200 OK"]);
    }
}
