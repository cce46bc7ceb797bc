//! The way to Redis, whatever stands there: one server, Sentinel, a cluster, or shards behind one
//! address.

mod cluster;
mod connection;
mod dial;
mod layout;
mod node;
mod query;
mod sentinel;
mod url;

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

pub(super) use connection::Connection;
pub(super) use dial::{Certificates, Credentials};
use futures_util::future::join_all;
use redis::{
    Arg, Client, Cmd, ErrorKind, Pipeline, RedisError, RedisResult, ServerErrorKind, Value,
};

use self::{
    cluster::Cluster,
    dial::TIMEOUT,
    layout::Layout,
    node::{Node, Target},
    url::Servers,
};
use crate::error::Error;

/// For a script that is missing, redirections, and a slot that is on the move.
const MAX_RETRIES: u32 = 8;
const RETRY_PAUSE: Duration = Duration::from_millis(5);

/// Where a backend is to connect.
#[derive(Clone)]
pub(super) enum Address {
    Url(String),
    Connection(Connection),
}

#[derive(Clone, Default)]
pub(super) struct Options {
    pub(super) certificates: Certificates,
    pub(super) credentials: Credentials,
    pub(super) is_sharded: Option<bool>,
}

pub(super) struct Link {
    /// The one address. A cluster's first seed stands here unused.
    node: Arc<Node>,
    layout: Layout,
    /// From the start, or from when the one address has redirected a call.
    cluster: OnceLock<Arc<Cluster>>,
}

/// A server that works, to subscribe on.
pub(super) struct Subscription {
    node: Arc<Node>,
    server: Client,
}

impl Link {
    /// The names of the keys for finding the layout out start with `key_prefix`.
    pub(super) fn new(
        address: Address,
        options: Options,
        key_prefix: String,
    ) -> Result<Self, Error> {
        let Options { certificates, credentials, is_sharded } = options;
        let cluster = OnceLock::new();
        let target = match address {
            Address::Connection(_) if credentials.0.is_some() => {
                return Err(Error::config(
                    "`credentials` cannot apply to a connection of your own, which logs in by \
                     itself; leave it out, or give a URL",
                ));
            }
            Address::Connection(connection) => Target::Given(connection),
            Address::Url(url) => match url::servers(&url, &certificates)? {
                Servers::One(client) => Target::Address(client),
                Servers::Sentinel(sentinels) => Target::Sentinel(Arc::new(sentinels)),
                Servers::Cluster(_) if is_sharded == Some(false) => {
                    return Err(Error::config(
                        "`sharded(false)` cannot apply to a cluster; leave it out, or use redis://",
                    ));
                }
                Servers::Cluster(seeds) => {
                    let first = Target::Address(seeds[0].clone());
                    cluster.get_or_init(|| Cluster::new(seeds, credentials.clone()));
                    first
                }
            },
        };
        let layout = Layout::new(is_sharded, key_prefix);
        Ok(Self { node: Node::new(target, credentials), layout, cluster })
    }

    pub(super) fn is_cluster(&self) -> bool {
        self.cluster.get().is_some()
    }

    /// Whether it is known to be many shards.
    pub(super) fn is_split(&self) -> bool {
        self.is_cluster() || self.layout.is_split()
    }

    /// Equal for keys that share a connection, and so wait and fail together.
    pub(super) fn shard_of(&self, key: &str) -> u32 {
        let shard = self.cluster.get().and_then(|cluster| cluster.shard_of(key));
        shard.map_or(0, |shard| u32::from(shard) + 1)
    }

    /// Whether other keys may go in one call with `key`. After this, the shards are known.
    pub(super) async fn is_whole(&self, key: &str, deadline: Duration) -> Result<bool, Error> {
        let timeout = deadline.max(TIMEOUT);
        match self.cluster.get() {
            Some(cluster) => cluster.master_of(key, timeout).await.map(|_| false),
            None => self.layout.is_whole(&self.node, timeout).await,
        }
        .map_err(Error::unavailable)
    }

    pub(super) fn can_subscribe(&self) -> bool {
        !matches!(self.node.target, Target::Given(_))
    }

    pub(super) fn subscription(&self) -> Option<Subscription> {
        let node = match self.cluster.get() {
            Some(cluster) => cluster.any_connected()?,
            None => Arc::clone(&self.node),
        };
        Some(Subscription { server: node.server()?, node })
    }

    /// Sends `EVALSHA` commands for the shard of `key`. `source` is their script.
    pub(super) async fn call(
        &self,
        key: &str,
        commands: &Pipeline,
        source: &str,
        deadline: Duration,
    ) -> Vec<Result<Value, Error>> {
        let timeout = deadline.max(TIMEOUT);
        let sent = async {
            let node = match self.cluster.get() {
                Some(cluster) => cluster.master_of(key, timeout).await?,
                None => Arc::clone(&self.node),
            };
            RedisResult::Ok((node.send(commands, timeout).await?, node))
        };
        let (mut replies, node) = match sent.await {
            Ok(sent) => sent,
            Err(error) => {
                self.cluster.get().inspect(|cluster| cluster.read_again());
                return vec![Err(Error::unavailable(error)); commands.len()];
            }
        };
        let mut is_proxy = false;
        if replies.values.iter().any(Result::is_err) {
            let each = commands.cmd_iter().zip(replies.values);
            let retries = each.map(|(command, it)| self.retry(&node, command, source, it, timeout));
            replies.values = join_all(retries).await;
            is_proxy = Box::pin(self.recover(&node, &replies, timeout)).await;
        }
        let failure = |error: RedisError| {
            let is_moving = error.kind() == ErrorKind::Server(ServerErrorKind::TryAgain);
            match is_moving || (is_proxy && !is_of_connection(&error)) {
                true => Error::unavailable_for_one_key(error),
                false => Error::unavailable(error),
            }
        };
        replies.values.into_iter().map(|reply| reply.map_err(failure)).collect()
    }

    /// Sends a command again for as long as its reply says that it has not run, and how it could.
    async fn retry(
        &self,
        first: &Arc<Node>,
        command: &Cmd,
        source: &str,
        mut reply: RedisResult<Value>,
        timeout: Duration,
    ) -> RedisResult<Value> {
        let (mut owner, mut importer, mut with_source) = (Arc::clone(first), None, None);
        for attempt in 1..=MAX_RETRIES {
            let Err(error) = &reply else { break };
            let ErrorKind::Server(kind) = error.kind() else { break };
            match kind {
                // EVAL goes to the very shard that lacks the script, and loads it there.
                ServerErrorKind::NoScript => with_source = Some(as_eval(command, source)),
                ServerErrorKind::Moved | ServerErrorKind::Ask => {
                    let Some(named) = self.redirect(&owner, error) else { break };
                    match kind {
                        ServerErrorKind::Ask => importer = Some(named),
                        _ => (owner, importer) = (named, None),
                    }
                }
                ServerErrorKind::TryAgain => {
                    tokio::time::sleep(RETRY_PAUSE * attempt).await;
                    importer = None;
                }
                _ => break,
            }
            let mut commands = redis::pipe();
            if importer.is_some() {
                commands.cmd("ASKING");
            }
            commands.add_command(with_source.as_ref().unwrap_or(command).clone());
            let replies = importer.as_ref().unwrap_or(&owner).send(&commands, timeout).await?;
            reply = replies.values.into_iter().last().unwrap_or(reply);
        }
        reply
    }

    /// An address that redirects is a node of a cluster, whatever its URL says.
    fn redirect(&self, sender: &Node, error: &RedisError) -> Option<Arc<Node>> {
        let Target::Address(client) = &sender.target else { return None };
        let new = || Cluster::new(vec![client.clone()], sender.credentials.clone());
        let cluster = self.cluster.get_or_init(new);
        if error.kind() == ErrorKind::Server(ServerErrorKind::Moved) {
            cluster.read_again();
        }
        cluster.node_at(client, error.redirect_node()?.0)
    }

    /// Acts on errors that stand, and says whether they come from shards behind one address. There
    /// an error says nothing of other keys. Elsewhere the server may no longer be the right one.
    async fn recover(&self, node: &Arc<Node>, replies: &node::Replies, timeout: Duration) -> bool {
        let mut errors = replies.values.iter().filter_map(|reply| reply.as_ref().err());
        if errors.clone().next().is_none() {
            return false;
        }
        let is_lost = errors.any(is_of_connection);
        match self.cluster.get() {
            Some(cluster) => cluster.read_again(),
            None if is_lost => {}
            None => drop(self.layout.is_whole(node, timeout).await),
        }
        let is_proxy = !self.is_cluster() && self.layout.is_split();
        if is_lost || !is_proxy {
            node.give_up(replies.generation);
        }
        is_proxy
    }
}

impl Subscription {
    pub(super) async fn client(&self) -> RedisResult<Client> {
        self.node.credentials.log_in(&self.server).await
    }

    /// Not after Sentinel has named another master.
    pub(super) fn is_current(&self) -> bool {
        self.node.server().is_some_and(|now| dial::address(&now) == dial::address(&self.server))
    }
}

/// Whether all keys would get this error, until there is a new connection.
fn is_of_connection(error: &RedisError) -> bool {
    let text = error.to_string();
    error.code().is_none_or(|code| matches!(code, "NOAUTH" | "NOPERM" | "READONLY"))
        || text.contains("READONLY")
}

fn as_eval(evalsha: &Cmd, source: &str) -> Cmd {
    let mut command = redis::cmd("EVAL");
    command.arg(source);
    for argument in evalsha.args_iter().skip(2) {
        if let Arg::Simple(bytes) = argument {
            command.arg(bytes);
        }
    }
    command
}
