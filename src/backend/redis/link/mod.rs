//! The way to Redis, whatever stands there: one server, Sentinel, a cluster, or shards behind one
//! address.
//!
//! A connection is dropped after an error, and made anew by finding the master again. It runs on the
//! caller's runtime: a thread of its own would add two wake-ups to every lone call.

mod certificates;
mod cluster;
mod connection;
mod credentials;
mod dial;
mod layout;
mod node;
mod query;
mod scanner;
mod sentinel;
mod setback;
mod shared_task;
mod slot_map;
mod subscription;
mod url;
mod way;

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use self::{
    certificates::Certificates,
    cluster::Cluster,
    credentials::{Closure, Credentials},
    dial::TIMEOUT,
    layout::Layout,
    node::{Node, Target},
    setback::MovingSlots,
    slot_map::ONLY_SHARD,
    url::Servers,
};
pub(super) use self::{
    connection::Connection,
    scanner::Scanner,
    setback::{Redirection, Remedy, Setback},
    subscription::Subscription,
    way::Way,
};
use crate::error::Error;

/// Where a backend is to connect.
#[derive(Clone)]
pub(super) enum Address {
    Url(String),
    Connection(Connection),
}

#[derive(Clone, Default)]
pub(super) struct Options {
    pub(super) certificates: Certificates,
    pub(super) credentials: Option<Closure>,
    pub(super) is_sharded: Option<bool>,
}

pub(super) struct Link {
    /// The one address. A cluster's first seed stands here unused.
    node: Arc<Node>,
    layout: Arc<Layout>,
    /// From the start, or from when the one address has redirected a call.
    cluster: OnceLock<Arc<Cluster>>,
    moving: MovingSlots,
}

impl Link {
    /// The names of the keys for finding the layout out start with `key_prefix`.
    pub(super) fn new(
        address: Address,
        options: Options,
        key_prefix: String,
    ) -> Result<Self, Error> {
        let Options { certificates, credentials, is_sharded } = options;
        certificates.check().map_err(Error::config)?;
        let has_closure = credentials.is_some();
        let (cluster, credentials) = (OnceLock::new(), Credentials::new(credentials));
        let target = match address {
            Address::Connection(_) if has_closure || certificates.are_given() => {
                let option = if has_closure { "`credentials`" } else { "a certificate" };
                return Err(Error::config(format!(
                    "{option} cannot apply to a connection of your own, which connects and logs in \
                     by itself; leave it out, or give a URL"
                )));
            }
            Address::Connection(connection) => Target::Given(connection),
            Address::Url(url) => match url::servers(&url, &certificates)? {
                Servers::One(server) => Target::Address(server),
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
        let node = Node::new(target, credentials);
        let layout = Layout::new(Arc::clone(&node), is_sharded, key_prefix);
        Ok(Self { node, layout, cluster, moving: MovingSlots::default() })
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
        self.cluster.get().map_or(ONLY_SHARD, |cluster| cluster.shard_of(key))
    }

    /// Changes whenever [`Self::shard_of`] does for any key.
    pub(super) fn shards_version(&self) -> u64 {
        self.cluster.get().map_or(0, |cluster| cluster.version())
    }

    /// Whether any keys may go in one call. If it is cancelled, the finding out goes on.
    pub(super) async fn is_whole(&self, deadline: Duration) -> Result<bool, Error> {
        if self.is_cluster() {
            return Ok(false);
        }
        self.layout.is_whole(deadline.max(TIMEOUT)).await.map_err(Error::unavailable)
    }

    /// For a server that is too far away for a call to wait while its layout is found out.
    pub(super) fn keep_layout_fresh(&self, deadline: Duration) {
        if !self.is_cluster() {
            self.layout.keep_fresh(deadline.max(TIMEOUT));
        }
    }

    pub(super) async fn way_to(&self, shard: u32, deadline: Duration) -> Result<Way, Error> {
        let timeout = deadline.max(TIMEOUT);
        let node = match self.cluster.get() {
            Some(cluster) => cluster.master_of(shard, timeout).await.map_err(Error::unavailable)?,
            None => Arc::clone(&self.node),
        };
        Way::to(node, false, timeout).await
    }

    pub(super) async fn way_after(
        &self,
        redirection: &Redirection,
        key: &str,
        deadline: Duration,
    ) -> Result<Way, Error> {
        let timeout = deadline.max(TIMEOUT);
        let Some(cluster) = self.cluster.get() else {
            return self.way_to(ONLY_SHARD, deadline).await;
        };
        if let Some(server) = &redirection.server {
            let node = cluster.node_at(server, timeout).await;
            return Way::to(node, redirection.is_importing, timeout).await;
        }
        if cluster.shard_of(key) == ONLY_SHARD {
            cluster.refresh(timeout).await.map_err(Error::unavailable)?;
        }
        self.way_to(cluster.shard_of(key), deadline).await
    }
}
