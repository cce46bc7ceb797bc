//! The connection to one address: made on first use, kept alive, and made anew after a failure.
//!
//! The `redis` crate's `ConnectionManager` would not do. It waits for a reconnect outside its
//! response timeout, and keeps a connection that has timed out or leads to a demoted master.

use std::{
    pin::pin,
    sync::{Arc, Weak},
    time::Duration,
};

use redis::{Pipeline, RedisError, RedisResult, Value};
use tokio::time::sleep;

use super::{
    connection::Connection,
    credentials::Credentials,
    dial::{ALL_STEPS, Endpoint, TIMEOUT, within},
    sentinel::Sentinels,
    shared_task::SharedTask,
};
use crate::{
    backend::redis::first_poll::first_poll,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        lock,
    },
};

/// An idle connection is pinged this often. A firewall or balancer then has no cause to forget it,
/// and if it breaks, no request has to find that out.
const PING_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) enum Target {
    Address(Endpoint),
    Sentinel(Arc<Sentinels>),
    Given(Connection),
}

pub(super) struct Node {
    pub(super) target: Target,
    pub(super) credentials: Credentials,
    current: Mutex<Option<Arc<Session>>>,
    connecting: SharedTask<Arc<Session>>,
    generations: AtomicU64,
    /// Their hashes.
    pub(super) scripts_called: Mutex<Vec<&'static str>>,
}

/// One connection of a node.
pub(super) struct Session {
    connection: Connection,
    /// Where it leads, unless it is the user's.
    pub(super) server: Option<Endpoint>,
    /// Goes up with each new connection, so that a late failure cannot drop its successor.
    pub(super) generation: u64,
    was_used: AtomicBool,
}

/// A command that has no value.
#[derive(Clone)]
pub(in crate::backend::redis) struct Fault {
    pub(super) error: RedisError,
    /// Only a connection that was closed while idle fails before that.
    pub(super) was_written: bool,
}

impl From<RedisError> for Fault {
    fn from(error: RedisError) -> Self {
        Self { error, was_written: true }
    }
}

impl Node {
    pub(super) fn new(target: Target, credentials: Credentials) -> Arc<Self> {
        let (current, connecting, generations, scripts_called) = Default::default();
        Arc::new(Self { target, credentials, current, connecting, generations, scripts_called })
    }

    pub(super) fn session(&self) -> Option<Arc<Session>> {
        lock(&self.current).clone()
    }

    /// The generation of the connection, if there is one.
    pub(super) fn generation(&self) -> Option<u64> {
        lock(&self.current).as_ref().map(|session| session.generation)
    }

    pub(super) fn is_connecting(&self) -> bool {
        self.connecting.is_running()
    }

    pub(super) fn give_up(&self, generation: u64) {
        lock(&self.current).take_if(|session| session.generation == generation);
    }

    /// The commands are written in the first poll. The outer error is the connection's, and the
    /// inner ones are the server's.
    pub(super) async fn send(
        &self,
        session: &Session,
        commands: &Pipeline,
        timeout: Duration,
    ) -> Result<Vec<RedisResult<Value>>, Fault> {
        session.was_used.store(true, Relaxed);
        let mut call = pin!(session.connection.clone().send(commands));
        let result = match first_poll(call.as_mut()).await {
            Some(result) => {
                result.map_err(|error| Fault { was_written: !error.is_io_error(), error })
            }
            None => within(timeout, call).await.map_err(Fault::from),
        };
        result.inspect_err(|_| self.give_up(session.generation))
    }

    pub(super) async fn connected(
        self: &Arc<Self>,
        timeout: Duration,
    ) -> RedisResult<Arc<Session>> {
        match self.session() {
            Some(session) => Ok(session),
            None => Box::pin(self.start_connecting(timeout)).await,
        }
    }

    /// It goes on whether or not the future is polled.
    pub(super) fn start_connecting(
        self: &Arc<Self>,
        timeout: Duration,
    ) -> impl Future<Output = RedisResult<Arc<Session>>> + use<> {
        let longest = timeout.saturating_mul(ALL_STEPS) + self.credentials.longest_wait();
        self.connecting.join_or_start(longest, Arc::clone(self).connect(timeout))
    }

    async fn connect(self: Arc<Self>, timeout: Duration) -> RedisResult<Arc<Session>> {
        if let Some(session) = self.session() {
            return Ok(session);
        }
        let (connection, server) = match &self.target {
            Target::Address(endpoint) => {
                let connection = self.credentials.connect(endpoint, timeout).await?;
                (Connection::Ours(connection), Some(endpoint.clone()))
            }
            Target::Sentinel(sentinels) => {
                let (connection, master) = sentinels.connect(&self.credentials, timeout).await?;
                (Connection::Ours(connection), Some(master))
            }
            Target::Given(connection) => (connection.clone(), None),
        };
        let generation = self.generations.fetch_add(1, Relaxed);
        let session = Arc::new(Session { connection, server, generation, was_used: true.into() });
        *lock(&self.current) = Some(Arc::clone(&session));
        let watched = || Watched { node: Arc::downgrade(&self), generation };
        if session.server.is_some() {
            tokio::spawn(watched().keep_alive());
        }
        if let (Target::Sentinel(sentinels), Some(master)) = (&self.target, &session.server) {
            tokio::spawn(watched().follow(Arc::clone(sentinels), master.clone()));
        }
        Ok(session)
    }
}

/// One connection, for a task that ends with it. It holds no backend alive.
struct Watched {
    node: Weak<Node>,
    generation: u64,
}

impl Watched {
    fn session(&self) -> Option<Arc<Session>> {
        self.node.upgrade()?.session().filter(|session| session.generation == self.generation)
    }

    fn give_up(&self) {
        self.node.upgrade().inspect(|node| node.give_up(self.generation));
    }

    async fn keep_alive(self) {
        let mut ping = redis::pipe();
        ping.cmd("PING");
        loop {
            sleep(PING_INTERVAL).await;
            let Some(session) = self.session() else { return };
            if !session.was_used.swap(false, Relaxed)
                && within(TIMEOUT, session.connection.clone().send(&ping)).await.is_err()
            {
                self.give_up();
            }
        }
    }

    async fn follow(self, sentinels: Arc<Sentinels>, master: Endpoint) {
        sentinels.watch(&master, || self.session().is_some()).await;
        self.give_up();
    }
}
