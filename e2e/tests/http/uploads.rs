//! Uploads that are refused before anybody has read them.

use std::{convert::Infallible, io, net::SocketAddr, time::Duration};

use axum::{Router, body::Body, routing::post};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::Request;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::oneshot,
    time::sleep,
};
use tower_weir::{DrainLayer, Rate, RateLimitLayer};

use crate::{
    nginx_server::Nginx,
    support::{MIB, SocketFile, begin, http2_client, in_time, serve, status},
};

/// More than the sockets' buffers hold.
const LARGE: usize = 15 * MIB;

fn refusing() -> Router {
    let closed = RateLimitLayer::global(Rate::per_day(0));
    Router::new().route("/", post(async |_: Bytes| ()).layer(closed))
}

/// However slow the machine is, only the bound that a test sets is reached.
fn patient() -> DrainLayer {
    DrainLayer::new().max_time(Duration::MAX)
}

/// Sends its whole body before it reads.
async fn upload(server: SocketAddr, length: usize, headers: &str) -> io::Result<TcpStream> {
    let mut client =
        begin(server, "POST /", &format!("content-length: {length}\r\n{headers}")).await;
    in_time(client.write_all(&vec![b'x'; length])).await.map(|()| client)
}

#[tokio::test]
async fn a_client_that_sends_its_whole_body_first_gets_its_answer_only_with_the_layer() {
    assert!(upload(serve(refusing()).await, LARGE, "").await.is_err());
    let server = serve(refusing().layer(patient())).await;
    for headers in ["", "connection: close\r\n"] {
        assert_eq!(status(&mut upload(server, LARGE, headers).await.unwrap()).await, 429);
    }
    assert!(upload(server, 17 * MIB, "").await.is_err(), "that is beyond the bound");
}

#[tokio::test]
async fn the_connection_serves_the_next_request() {
    let server = serve(refusing().layer(patient())).await;
    let (mut client, mut answers) = (upload(server, MIB, "").await.unwrap(), String::new());
    client.write_all(b"GET /next HTTP/1.1\r\nconnection: close\r\n\r\n").await.unwrap();
    in_time(client.read_to_string(&mut answers)).await.unwrap();
    assert!(answers.starts_with("HTTP/1.1 429") && answers.contains("HTTP/1.1 404"), "{answers}");
}

#[tokio::test]
async fn through_nginx_every_one_is_a_429_over_tcp_and_over_a_unix_socket() {
    let app = refusing().layer(patient());
    let (server, socket) = (serve(app.clone()).await, SocketFile::serving(app));
    for upstream in [server.to_string(), socket.upstream()] {
        for settings in [
            "",
            "proxy_http_version 1.1; proxy_set_header Connection '';",
            "proxy_http_version 1.1; proxy_request_buffering off;",
        ] {
            let nginx = Nginx::in_front_of(&upstream, settings);
            for _ in 0..30 {
                let mut client = upload(nginx.address, MIB, "").await.unwrap();
                assert_eq!(status(&mut client).await, 429, "{upstream} {settings}");
            }
        }
    }
}

#[tokio::test]
async fn a_client_that_waits_to_be_asked_for_its_body_is_not_asked() {
    let server = serve(refusing().layer(patient())).await;
    let headers = format!("content-length: {MIB}\r\nexpect: 100-continue\r\n");
    let (mut client, mut answer) = (begin(server, "POST /", &headers).await, String::new());
    in_time(client.read_to_string(&mut answer)).await.unwrap();
    assert!(answer.starts_with("HTTP/1.1 429") && !answer.contains("Continue"), "{answer}");
}

#[tokio::test]
async fn a_body_that_never_ends_gets_its_answer_and_is_cut_off_at_either_bound() {
    let soon = DrainLayer::new().max_time(Duration::from_millis(200));
    for (drain, chunk, gap) in [(patient(), 1 << 16, 0), (soon, 1, 20)] {
        let server = serve(refusing().layer(drain)).await;
        let mut client = begin(server, "POST /", "transfer-encoding: chunked\r\n").await;
        assert_eq!(status(&mut client).await, 429);
        let chunk = format!("{chunk:x}\r\n{}\r\n", "x".repeat(chunk));
        in_time(async {
            while client.write_all(chunk.as_bytes()).await.is_ok() {
                sleep(Duration::from_millis(gap)).await;
            }
        })
        .await;
    }
}

#[tokio::test]
async fn over_http2_the_stream_is_read_to_its_end_only_with_the_layer() {
    for (app, is_read) in [(refusing(), false), (refusing().layer(patient()), true)] {
        let (server, (ended, end)) = (serve(app).await, oneshot::channel());
        let chunks = stream::repeat(Bytes::from(vec![0; 1 << 16])).take(LARGE >> 16);
        let last =
            stream::once(async { ended.send(()).map(|()| Bytes::new()).unwrap_or_default() });
        let body = Body::from_stream(chunks.chain(last).map(Ok::<_, Infallible>));
        let request = Request::post(format!("http://{server}/")).body(body).unwrap();
        let mut client = http2_client(server).await;
        let response = client.send_request(request).await.unwrap();
        assert_eq!((response.status().as_u16(), in_time(end).await.is_ok()), (429, is_read));
    }
}
