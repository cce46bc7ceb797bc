//! The connection to Redis: made on first use, and made anew after any failure.
//!
//! The `redis` crate's `ConnectionManager` would not do. It waits for a reconnect outside its
//! response timeout, and keeps a connection that has timed out or leads to a demoted master.

mod cluster;
mod node;
mod sentinel;
mod url;

use std::{
    any::Any,
    future::poll_fn,
    io,
    pin::{Pin, pin},
    sync::Arc,
    task::Poll,
    time::Duration,
};

pub(super) use node::Certificates;
use redis::{
    Client, Cmd, ErrorKind, RedisResult, ServerErrorKind, Value,
    aio::{ConnectionLike, ConnectionManager, MultiplexedConnection},
    cluster_async::ClusterConnection,
};

use self::{cluster::Cluster, sentinel::Sentinels};
use crate::{
    error::Error,
    sync::{Mutex, lock},
};

/// A connection is given up after this long without a reply, or after the limiter's deadline if
/// that is longer. A slow reply should cost one request, not the connection.
const TIMEOUT: Duration = Duration::from_secs(1);

type Reply = Pin<Box<dyn Future<Output = RedisResult<Value>> + Send>>;

#[derive(Clone)]
pub(super) enum Connection {
    Node(MultiplexedConnection),
    Cluster(ClusterConnection),
    /// The user's. Reconnecting is up to it.
    Given {
        send: Arc<dyn Fn(Cmd) -> Reply + Send + Sync>,
        has_slots: bool,
    },
}

impl Connection {
    pub(super) fn given<C: ConnectionLike + Clone + Send + Sync + 'static>(connection: C) -> Self {
        // Keeping slots apart is right for any server, and only slower where there are none.
        let any: &dyn Any = &connection;
        let has_slots = !(any.is::<MultiplexedConnection>() || any.is::<ConnectionManager>());
        let send = move |command: Cmd| -> Reply {
            let mut connection = connection.clone();
            Box::pin(async move { command.query_async(&mut connection).await })
        };
        Self::Given { send: Arc::new(send), has_slots }
    }

    async fn send(self, command: &Cmd) -> RedisResult<Value> {
        match self {
            Self::Node(mut connection) => command.query_async(&mut connection).await,
            Self::Cluster(mut connection) => command.query_async(&mut connection).await,
            Self::Given { send, .. } => send(command.clone()).await,
        }
    }
}

enum Topology {
    Single(Client),
    Sentinel(Arc<Sentinels>),
    Cluster(Cluster),
    Given(Connection),
}

pub(super) struct Link {
    topology: Topology,
    current: Arc<Mutex<Current>>,
    connecting: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Current {
    connection: Option<Connection>,
    /// A server that is known to work, to subscribe on.
    node: Option<Client>,
    /// Goes up with each new connection, so that a late failure cannot drop its successor.
    generation: u64,
}

impl Current {
    fn give_up(&mut self, generation: u64) {
        if self.generation == generation {
            self.connection = None;
        }
    }
}

impl Link {
    pub(super) fn to(url: &str, certificates: &Certificates) -> Result<Self, Error> {
        url::topology(url, certificates).map(Self::new)
    }

    pub(super) fn over(connection: Connection) -> Self {
        Self::new(Topology::Given(connection))
    }

    fn new(topology: Topology) -> Self {
        Self { topology, current: Arc::default(), connecting: tokio::sync::Mutex::new(()) }
    }

    pub(super) fn has_slots(&self) -> bool {
        matches!(
            self.topology,
            Topology::Cluster(_) | Topology::Given(Connection::Given { has_slots: true, .. })
        )
    }

    pub(super) fn can_subscribe(&self) -> bool {
        !matches!(self.topology, Topology::Given(_))
    }

    pub(super) fn node(&self) -> Option<(Client, u64)> {
        let current = lock(&self.current);
        Some((current.node.clone()?, current.generation))
    }

    pub(super) fn generation(&self) -> u64 {
        lock(&self.current).generation
    }

    pub(super) async fn send(&self, command: Cmd, deadline: Duration) -> RedisResult<Value> {
        let timeout = deadline.max(TIMEOUT);
        let mut may_retry = true;
        loop {
            let (connection, generation) = self.connection(timeout).await?;
            let mut call = pin!(connection.send(&command));
            let (result, was_written) =
                match poll_fn(|cx| Poll::Ready(call.as_mut().poll(cx))).await {
                    Poll::Ready(result) => (result, false),
                    Poll::Pending => (within(timeout, call).await, true),
                };
            let Err(error) = &result else { return result };
            if error.kind() != ErrorKind::Server(ServerErrorKind::NoScript) {
                lock(&self.current).give_up(generation);
            }
            // A connection that was closed while idle fails at once, and that is no failure of
            // Redis. A command that was written may have run, so it is never sent again.
            if was_written || !error.is_io_error() || !std::mem::take(&mut may_retry) {
                return result;
            }
        }
    }

    async fn connection(&self, timeout: Duration) -> RedisResult<(Connection, u64)> {
        let existing = || {
            let current = lock(&self.current);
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
        // Finding the server takes a step or two before the connection itself.
        Box::pin(within(timeout.saturating_mul(3), connect)).await
    }

    async fn connect(&self, timeout: Duration) -> RedisResult<(Connection, u64)> {
        let (connection, node) = match &self.topology {
            Topology::Single(client) => {
                (Connection::Node(node::connect(client, timeout).await?), Some(client.clone()))
            }
            Topology::Sentinel(sentinels) => {
                let (connection, master) = sentinels.connect(timeout).await?;
                (Connection::Node(connection), Some(master))
            }
            Topology::Cluster(cluster) => {
                let (connection, node) = cluster.connect(timeout).await?;
                (Connection::Cluster(connection), Some(node))
            }
            Topology::Given(connection) => (connection.clone(), None),
        };
        let mut current = lock(&self.current);
        let generation = current.generation + 1;
        if let (Topology::Sentinel(sentinels), Some(master)) = (&self.topology, &node) {
            let current = Arc::downgrade(&self.current);
            tokio::spawn(Arc::clone(sentinels).watch(master.clone(), current, generation));
        }
        *current = Current { connection: Some(connection.clone()), node, generation };
        Ok((connection, generation))
    }
}

async fn within<T>(
    timeout: Duration,
    call: impl Future<Output = RedisResult<T>>,
) -> RedisResult<T> {
    let late = |_| Err(io::Error::new(io::ErrorKind::TimedOut, "Redis did not answer").into());
    tokio::time::timeout(timeout, call).await.unwrap_or_else(late)
}
