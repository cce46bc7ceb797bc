//! A relay on loopback in front of Redis, which can lose replies and send commands twice.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use redis::{Cmd, Pipeline, RedisFuture, Value, aio::ConnectionLike, aio::MultiplexedConnection};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::redis_server::RedisServer;

pub struct Relay {
    pub url: String,
    loses_replies: Arc<AtomicBool>,
    loses_wake_ups: Arc<AtomicBool>,
}

impl Relay {
    pub async fn to(server: &RedisServer) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = Self {
            url: format!("redis://{}", listener.local_addr().unwrap()),
            loses_replies: Arc::default(),
            loses_wake_ups: Arc::default(),
        };
        let (port, replies, wake_ups) =
            (server.port, relay.loses_replies.clone(), relay.loses_wake_ups.clone());
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let (mut from_client, mut to_client) = client.into_split();
                let (mut from_server, mut to_server) =
                    TcpStream::connect(("127.0.0.1", port)).await.unwrap().into_split();
                tokio::spawn(
                    async move { tokio::io::copy(&mut from_client, &mut to_server).await },
                );
                let (replies, wake_ups) = (replies.clone(), wake_ups.clone());
                tokio::spawn(async move {
                    let mut buffer = vec![0; 65_536];
                    while let Ok(length @ 1..) = from_server.read(&mut buffer).await {
                        let is_wake_up = buffer.starts_with(b"*3\r\n$7\r\nmessage");
                        let is_lost = replies.load(SeqCst) || (is_wake_up && wake_ups.load(SeqCst));
                        if !is_lost && to_client.write_all(&buffer[..length]).await.is_err() {
                            break;
                        }
                    }
                });
            }
        });
        relay
    }

    pub fn lose_replies(&self, lose: bool) {
        self.loses_replies.store(lose, SeqCst);
    }

    pub fn lose_wake_ups(&self) {
        self.loses_wake_ups.store(true, SeqCst);
    }
}

pub async fn connection(server: &RedisServer) -> MultiplexedConnection {
    let config =
        redis::AsyncConnectionConfig::new().set_response_timeout(None).set_connection_timeout(None);
    let client = redis::Client::open(server.url()).unwrap();
    client.get_multiplexed_async_connection_with_config(&config).await.unwrap()
}

/// Sends every command twice and gives the second reply, as a client that retries does.
#[derive(Clone)]
pub struct Twice(pub MultiplexedConnection);

impl ConnectionLike for Twice {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        Box::pin(async move {
            self.0.req_packed_command(command).await?;
            self.0.req_packed_command(command).await
        })
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        pipeline: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        self.0.req_packed_commands(pipeline, offset, count)
    }

    fn get_db(&self) -> i64 {
        self.0.get_db()
    }
}
