//! WebSockets under a concurrency limit, over HTTP/1 and HTTP/2.

use std::net::SocketAddr;

use axum::{
    Extension, Router,
    body::Body,
    extract::{WebSocketUpgrade, ws::WebSocket},
    routing::any,
};
use futures_util::{SinkExt, StreamExt};
use http::Request;
use hyper::ext::Protocol;
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tokio_tungstenite::{
    WebSocketStream, client_async,
    tungstenite::{Error, Message, protocol::Role},
};
use tower_weir::{ConcurrencyLayer, DrainLayer, SharedPermit};

use crate::{
    log::Log,
    nginx_server::Nginx,
    support::{http2_client, in_time, serve},
    waiting::eventually,
};

trait Io: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Io for T {}

type Socket = WebSocketStream<Box<dyn Io>>;

async fn echo(mut socket: WebSocket, _permit: Option<Extension<SharedPermit>>) {
    while let Some(Ok(message)) = socket.recv().await {
        let _ = socket.send(message).await;
    }
}

async fn serve_under(limit: ConcurrencyLayer) -> SocketAddr {
    let upgrade = async |permit, ws: WebSocketUpgrade| ws.on_upgrade(|socket| echo(socket, permit));
    serve(Router::new().route("/", any(upgrade)).layer(limit).layer(DrainLayer::new())).await
}

async fn over_http1(server: SocketAddr) -> Result<Socket, u16> {
    let io: Box<dyn Io> = Box::new(TcpStream::connect(server).await.unwrap());
    match client_async(format!("ws://{server}/"), io).await {
        Ok((socket, _)) => Ok(socket),
        Err(Error::Http(response)) => Err(response.status().as_u16()),
        Err(error) => panic!("{error}"),
    }
}

/// RFC 8441.
async fn over_http2(server: SocketAddr) -> Result<Socket, u16> {
    let request = Request::connect(format!("http://{server}/"))
        .extension(Protocol::from_static("websocket"))
        .header("sec-websocket-version", "13");
    let mut client = http2_client(server).await;
    let response = client.send_request(request.body(Body::empty()).unwrap()).await.unwrap();
    if !response.status().is_success() {
        return Err(response.status().as_u16());
    }
    let io: Box<dyn Io> = Box::new(TokioIo::new(hyper::upgrade::on(response).await.unwrap()));
    Ok(WebSocketStream::from_raw_socket(io, Role::Client, None).await)
}

/// Gives those that work.
async fn open_ten(open: impl AsyncFn() -> Result<Socket, u16>) -> Vec<Socket> {
    let mut sockets = Vec::new();
    for _ in 0..10 {
        match in_time(open()).await {
            Ok(socket) => sockets.push(socket),
            Err(status) => assert_eq!(status, 503),
        }
    }
    for socket in &mut sockets {
        socket.send(Message::text("hello")).await.unwrap();
        assert_eq!(in_time(socket.next()).await.unwrap().unwrap(), Message::text("hello"));
    }
    sockets
}

async fn two_stay_open_until_one_closes(open: impl AsyncFn() -> Result<Socket, u16>) {
    let log = Log::start();
    let mut sockets = open_ten(&open).await;
    assert_eq!(sockets.len(), 2);
    drop(sockets.pop());
    eventually("another socket opens", async || {
        open().await.map(|socket| sockets.push(socket)).is_ok()
    })
    .await;
    assert_eq!(open().await.err(), Some(503));
    assert_eq!(log.warnings(), [""; 0]);
}

#[tokio::test]
async fn sockets_that_keep_their_permit_stay_within_the_limit() {
    let server = serve_under(ConcurrencyLayer::global(2).expose_permit()).await;
    two_stay_open_until_one_closes(async || over_http1(server).await).await;
}

#[tokio::test]
async fn they_do_over_http2() {
    let server = serve_under(ConcurrencyLayer::global(2).expose_permit()).await;
    two_stay_open_until_one_closes(async || over_http2(server).await).await;
}

#[tokio::test]
async fn they_do_through_nginx() {
    let server = serve_under(ConcurrencyLayer::global(2).expose_permit()).await;
    let settings = "proxy_http_version 1.1; proxy_set_header Upgrade $http_upgrade;
                    proxy_set_header Connection upgrade;";
    let nginx = Nginx::in_front_of(&server.to_string(), settings);
    two_stay_open_until_one_closes(async || over_http1(nginx.address).await).await;
}

#[tokio::test]
async fn sockets_that_leave_their_slot_behind_log_the_fix_once() {
    let log = Log::start();
    for is_http2 in [false, true] {
        let server = serve_under(ConcurrencyLayer::global(2)).await;
        let open =
            async || if is_http2 { over_http2(server).await } else { over_http1(server).await };
        assert_eq!(open_ten(open).await.len(), 10);
        let [warning] = &log.warnings()[..] else { panic!("not one warning") };
        assert!(warning.contains("expose_permit"), "{warning}");
    }
}
