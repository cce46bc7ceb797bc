//! Three sockets for each user, and ten messages a second for each socket. A layer sees only the
//! request that opens a socket, so the socket keeps that request's slot, and counts its own messages.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use axum::{
    Extension, Router,
    extract::{State, WebSocketUpgrade, ws::WebSocket},
    response::Response,
    routing::any,
};
use futures_util::{SinkExt, StreamExt};
use tokio::net::TcpListener;
use tokio_tungstenite::{connect_async, tungstenite::Error};
use tower::BoxError;
use tower_weir::{ConcurrencyLayer, Rate, RateLimiter, SharedPermit};

fn app() -> Router {
    // In a real service, count by what your authentication has put in the extensions.
    let sockets = ConcurrencyLayer::new(3, |req| req.query("user")).expose_permit();
    let messages = RateLimiter::new("messages", Rate::per_second(10).sliding_window());
    Router::new().route("/chat", any(upgrade).layer(sockets)).with_state(messages)
}

async fn upgrade(
    State(messages): State<RateLimiter>,
    Extension(permit): Extension<SharedPermit>,
    ws: WebSocketUpgrade,
) -> Response {
    ws.on_upgrade(|socket| chat(socket, messages, permit))
}

/// The slot is freed when this returns.
async fn chat(mut socket: WebSocket, messages: RateLimiter, _permit: SharedPermit) {
    static SOCKETS: AtomicU64 = AtomicU64::new(0);
    let id = SOCKETS.fetch_add(1, Relaxed);
    while let Some(Ok(message)) = socket.recv().await {
        let reply =
            if messages.try_acquire(id).await.is_ok() { message } else { "slow down".into() };
        if socket.send(reply).await.is_err() {
            return;
        }
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("ws://{}/chat?user=", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, app()).into_future());
    let open =
        async |user: &str| connect_async(format!("{url}{user}")).await.map(|opened| opened.0);

    let mut sockets = vec![open("alice").await?, open("alice").await?, open("alice").await?];
    let Err(Error::Http(refused)) = open("alice").await else { panic!("alice has four sockets") };
    println!("alice's fourth socket: {}", refused.status());
    assert_eq!(refused.status(), 503);
    sockets.push(open("bob").await?);

    for (number, socket) in sockets.iter_mut().enumerate() {
        let (started, mut echoed) = (Instant::now(), 0);
        for _ in 0..25 {
            socket.send("hello".into()).await?;
            echoed += u64::from(socket.next().await.ok_or("it closed")?? == "hello".into());
        }
        println!("socket {number}: {echoed} of 25 messages passed");
        assert!((10..=10 * (started.elapsed().as_secs() + 1)).contains(&echoed));
    }

    drop(sockets.remove(0));
    let closed = Instant::now();
    while open("alice").await.is_err() {
        assert!(closed.elapsed() < Duration::from_secs(30), "the slot was not freed");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    println!("alice has closed one, and can open another");
    Ok(())
}
