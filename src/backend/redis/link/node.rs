//! The connection to one address: made on first use, kept alive, and made anew after a failure.
//!
//! The `redis` crate's `ConnectionManager` would not do. It waits for a reconnect outside its
//! response timeout, and keeps a connection that has timed out or leads to a demoted master.

use std::{
    future::poll_fn,
    mem,
    pin::pin,
    sync::{Arc, Weak},
    task::Poll,
    time::Duration,
};

use redis::{Client, Pipeline, RedisResult, Value};
use tokio::time::sleep;

use super::{
    connection::Connection,
    dial::{Credentials, TIMEOUT, within},
    sentinel::Sentinels,
};
use crate::sync::{Mutex, lock};

/// An idle connection is pinged this often. A firewall or balancer then has no cause to forget it,
/// and if it breaks, no request has to find that out.
const PING_INTERVAL: Duration = Duration::from_secs(1);

pub(super) enum Target {
    Address(Client),
    Sentinel(Arc<Sentinels>),
    Given(Connection),
}

pub(super) struct Node {
    pub(super) target: Target,
    pub(super) credentials: Credentials,
    current: Mutex<Current>,
    connecting: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Current {
    connection: Option<Connection>,
    /// Where it leads, unless it is the user's.
    server: Option<Client>,
    /// Goes up with each new connection, so that a late failure cannot drop its successor.
    generation: u64,
    was_used: bool,
}

pub(super) struct Replies {
    pub(super) values: Vec<RedisResult<Value>>,
    /// Of the connection that gave them.
    pub(super) generation: u64,
}

impl Node {
    pub(super) fn new(target: Target, credentials: Credentials) -> Arc<Self> {
        let (current, connecting) = Default::default();
        Arc::new(Self { target, credentials, current, connecting })
    }

    /// The generation of the connection, if there is one.
    pub(super) fn generation(&self) -> Option<u64> {
        let current = lock(&self.current);
        current.connection.is_some().then_some(current.generation)
    }

    /// The server that was last connected to.
    pub(super) fn server(&self) -> Option<Client> {
        lock(&self.current).server.clone()
    }

    pub(super) fn give_up(&self, generation: u64) {
        let mut current = lock(&self.current);
        if current.generation == generation {
            current.connection = None;
        }
    }

    pub(super) async fn send(
        self: &Arc<Self>,
        commands: &Pipeline,
        timeout: Duration,
    ) -> RedisResult<Replies> {
        let mut may_retry = true;
        loop {
            let (connection, generation) = self.connection(timeout).await?;
            let mut call = pin!(connection.send(commands));
            let (result, was_written) =
                match poll_fn(|cx| Poll::Ready(call.as_mut().poll(cx))).await {
                    Poll::Ready(result) => (result, false),
                    Poll::Pending => (within(timeout, call).await, true),
                };
            // A connection that was closed while idle fails at once, and one whose token has
            // expired runs nothing. Any other command may have run, so it is never sent again.
            let is_logged_out = |reply: &RedisResult<Value>| {
                reply.as_ref().is_err_and(|error| error.code() == Some("NOAUTH"))
            };
            let has_not_run = match &result {
                Ok(values) => values.iter().all(is_logged_out),
                Err(error) => !was_written && error.is_io_error(),
            };
            if has_not_run || result.is_err() {
                self.give_up(generation);
            }
            if !has_not_run || !mem::take(&mut may_retry) {
                return result.map(|values| Replies { values, generation });
            }
        }
    }

    async fn connection(self: &Arc<Self>, timeout: Duration) -> RedisResult<(Connection, u64)> {
        let existing = || {
            let mut current = lock(&self.current);
            current.was_used = true;
            Some((current.connection.clone()?, current.generation))
        };
        if let Some(existing) = existing() {
            return Ok(existing);
        }
        let connect = async {
            let _connecting = self.connecting.lock().await;
            match existing() {
                Some(existing) => Ok(existing),
                None => self.connect(timeout).await,
            }
        };
        // Finding the server and the credentials takes a step or two before the connection itself.
        Box::pin(within(timeout.saturating_mul(3), connect)).await
    }

    async fn connect(self: &Arc<Self>, timeout: Duration) -> RedisResult<(Connection, u64)> {
        let (connection, server) = match &self.target {
            Target::Address(client) => {
                let connection = self.credentials.connect(client, timeout).await?;
                (Connection::Ours(connection), Some(client.clone()))
            }
            Target::Sentinel(sentinels) => {
                let (connection, master) = sentinels.connect(&self.credentials, timeout).await?;
                (Connection::Ours(connection), Some(master))
            }
            Target::Given(connection) => (connection.clone(), None),
        };
        let mut current = lock(&self.current);
        let generation = current.generation + 1;
        let watched = || Watched { node: Arc::downgrade(self), generation };
        if server.is_some() {
            tokio::spawn(watched().keep_alive());
        }
        if let (Target::Sentinel(sentinels), Some(master)) = (&self.target, &server) {
            tokio::spawn(watched().follow(Arc::clone(sentinels), master.clone()));
        }
        *current =
            Current { connection: Some(connection.clone()), server, generation, was_used: true };
        Ok((connection, generation))
    }
}

/// One connection, for a task that ends with it. It holds no backend alive.
struct Watched {
    node: Weak<Node>,
    generation: u64,
}

impl Watched {
    fn node(&self) -> Option<Arc<Node>> {
        self.node.upgrade().filter(|node| node.generation() == Some(self.generation))
    }

    fn give_up(&self) {
        self.node().inspect(|node| node.give_up(self.generation));
    }

    async fn keep_alive(self) {
        let mut ping = redis::pipe();
        ping.cmd("PING");
        loop {
            sleep(PING_INTERVAL).await;
            let Some(node) = self.node() else { return };
            let idle = {
                let mut current = lock(&node.current);
                let was_used = mem::take(&mut current.was_used);
                current.connection.clone().filter(|_| !was_used)
            };
            drop(node);
            if let Some(connection) = idle
                && within(TIMEOUT, connection.send(&ping)).await.is_err()
            {
                self.give_up();
            }
        }
    }

    async fn follow(self, sentinels: Arc<Sentinels>, master: Client) {
        sentinels.watch(&master, || self.node().is_some()).await;
        self.give_up();
    }
}
