//! Reading a cluster's slots, and finding the master for a call.
//!
//! The `redis` crate's cluster client would not do. It reads the slots and connects to every node,
//! replicas too, while all calls wait, so one frozen server stops the calls to all the others.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use redis::{ErrorKind, RedisError, RedisResult, Value};
use tokio::time::{Instant, sleep};

use super::{
    connection::Connection,
    credentials::Credentials,
    dial::{ALL_STEPS, Endpoint, TIMEOUT, more_telling, within},
    node::Node,
    shared_task::SharedTask,
    slot_map::{Listed, SlotMap, slot_of},
};
use crate::sync::{
    Mutex,
    atomic::{AtomicU64, Ordering},
    lock,
};

/// So many servers are asked for the slots at once, and as many more after each pause.
const ASKED_AT_ONCE: usize = 3;
const PAUSE: Duration = Duration::from_millis(50);

/// A reading is not repeated sooner than this.
const FRESH_FOR: Duration = Duration::from_millis(50);

pub(super) struct Cluster {
    seeds: Vec<Endpoint>,
    /// A member's certificate may be for a host in the URL.
    seed_hosts: Vec<String>,
    credentials: Credentials,
    map: Mutex<SlotMap>,
    /// Goes up when a slot has changed its shard.
    version: AtomicU64,
    reading: SharedTask<()>,
    readings: AtomicU64,
    last_reading: Mutex<Option<(Instant, RedisResult<()>)>>,
}

impl Cluster {
    pub(super) fn new(seeds: Vec<Endpoint>, credentials: Credentials) -> Arc<Self> {
        let seed_hosts = seeds.iter().filter_map(Endpoint::host).map(String::from).collect();
        let (map, version, reading, readings, last_reading) = Default::default();
        Arc::new(Self {
            seeds,
            seed_hosts,
            credentials,
            map,
            version,
            reading,
            readings,
            last_reading,
        })
    }

    pub(super) fn shard_of(&self, key: &str) -> u32 {
        let slot = slot_of(key);
        lock(&self.map).shard_of(slot)
    }

    pub(super) fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    /// A master with no connection may have been replaced long ago, so the slots are read first.
    pub(super) async fn master_of(
        self: &Arc<Self>,
        shard: u32,
        timeout: Duration,
    ) -> RedisResult<Arc<Node>> {
        let known = || lock(&self.map).master(shard).cloned();
        if let Some(master) = known().filter(|it| it.generation().is_some() || it.is_connecting()) {
            return Ok(master);
        }
        let reading = Box::pin(self.refresh(timeout)).await;
        let no_master = || (ErrorKind::ClusterConnectionNotFound, "no master has the key's slot");
        known().ok_or_else(|| reading.err().unwrap_or_else(|| no_master().into()))
    }

    /// The server that a redirection from `sender` names.
    pub(super) fn named(&self, sender: &Endpoint, address: &str) -> Option<Endpoint> {
        let (host, port) = address.rsplit_once(':').filter(|(host, _)| *host != "?")?;
        let server = sender.at(host.trim_matches(['[', ']']), port.parse().ok()?).ok()?;
        Some(server.also_named(self.seed_hosts.iter().map(String::as_str)))
    }

    /// Only a reading tells which names the certificate of a new master may have.
    pub(super) async fn node_at(
        self: &Arc<Self>,
        server: &Endpoint,
        timeout: Duration,
    ) -> Arc<Node> {
        if lock(&self.map).known_node(server).is_none() {
            let _ = self.refresh(timeout).await;
        }
        lock(&self.map).node(server.clone(), &self.credentials)
    }

    /// As they are now.
    pub(super) async fn masters(
        self: &Arc<Self>,
        timeout: Duration,
    ) -> RedisResult<Vec<Arc<Node>>> {
        self.refresh(timeout).await?;
        Ok(lock(&self.map).masters().cloned().collect())
    }

    pub(super) fn any_connected_master(&self) -> Option<Arc<Node>> {
        lock(&self.map).masters().find(|node| node.generation().is_some()).cloned()
    }

    pub(super) fn is_master(&self, node: &Arc<Node>) -> bool {
        lock(&self.map).masters().any(|master| Arc::ptr_eq(master, node))
    }

    /// Reads the slots while calls go on.
    pub(super) fn start_refresh(self: &Arc<Self>) {
        drop(self.refresh(TIMEOUT));
    }

    /// Reads the slots, unless that has just been done. It goes on whether or not it is polled.
    pub(super) fn refresh(
        self: &Arc<Self>,
        timeout: Duration,
    ) -> impl Future<Output = RedisResult<()>> + use<> {
        let recent = lock(&self.last_reading).clone().filter(|(at, _)| at.elapsed() < FRESH_FOR);
        let recent = recent.ok_or_else(|| {
            let cluster = Arc::clone(self);
            let longest = timeout.saturating_mul(ALL_STEPS) + self.credentials.longest_wait();
            self.reading.join_or_start(longest, async move {
                let result = cluster.read(timeout).await;
                *lock(&cluster.last_reading) = Some((Instant::now(), result.clone()));
                result
            })
        });
        async move {
            match recent {
                Ok((_, result)) => result,
                Err(reading) => reading.await,
            }
        }
    }

    async fn read(&self, timeout: Duration) -> RedisResult<()> {
        let ask_in_turn = |(index, (server, node)): (usize, (Endpoint, _))| async move {
            if index >= ASKED_AT_ONCE {
                sleep(PAUSE * (index / ASKED_AT_ONCE) as u32).await;
            }
            let reply = self.ask(&server, node, timeout).await?;
            let ranges = reply.as_sequence().unwrap_or_default().iter();
            let read = |range| Listed::read(range, &server, &self.seed_hosts);
            let listed: Vec<_> = ranges.filter_map(read).collect();
            // A server that was removed from the cluster may still run.
            if listed.is_empty() { Err(no_slots()) } else { Ok(listed) }
        };
        let mut attempts: FuturesUnordered<_> =
            self.whom_to_ask().into_iter().enumerate().map(ask_in_turn).collect();
        let mut failure = None;
        while let Some(attempt) = attempts.next().await {
            match attempt {
                Ok(listed) => {
                    self.adopt(listed, timeout);
                    return Ok(());
                }
                Err(error) => failure = Some(more_telling(failure, error)),
            }
        }
        Err(failure.unwrap_or_else(no_slots))
    }

    /// Those with a connection come first. The order turns, so that no stale view wins every time.
    fn whom_to_ask(&self) -> Vec<(Endpoint, Option<Arc<Node>>)> {
        let map = lock(&self.map);
        let is_member =
            |seed: &&Endpoint| map.members.iter().any(|member| member.address() == seed.address());
        let known = self.seeds.iter().filter(|seed| !is_member(seed)).chain(&map.members);
        let connected =
            |server| map.known_node(server).filter(|node| node.generation().is_some()).cloned();
        let mut all: Vec<_> = known.map(|server| (server.clone(), connected(server))).collect();
        let turn = self.readings.fetch_add(1, Ordering::Relaxed) as usize % all.len().max(1);
        all.rotate_left(turn);
        all.sort_by_key(|(_, node)| node.is_none());
        all
    }

    async fn ask(
        &self,
        server: &Endpoint,
        node: Option<Arc<Node>>,
        timeout: Duration,
    ) -> RedisResult<Value> {
        let mut command = redis::pipe();
        command.cmd("CLUSTER").arg("SLOTS");
        if let Some(node) = node
            && let Some(session) = node.session()
            && let Ok(mut replies) = node.send(&session, &command, timeout).await
            && let Some(Ok(reply)) = replies.pop()
        {
            return Ok(reply);
        }
        let connection = Connection::Ours(self.credentials.connect(server, timeout).await?);
        within(timeout, connection.send(&command)).await?.pop().ok_or_else(no_slots)?
    }

    fn adopt(&self, listed: Vec<Listed>, timeout: Duration) {
        let mut map = lock(&self.map);
        let changes = map.adopt(listed, &self.credentials);
        // Under the lock, so that nobody sees the new slots with the old version.
        self.version.fetch_add(changes.has_moved_slots.into(), Ordering::Release);
        drop(map);
        // Now, so that the first call for each finds its connection made.
        changes.new_masters.iter().for_each(|master| drop(master.start_connecting(timeout)));
    }
}

fn no_slots() -> RedisError {
    (ErrorKind::ClusterConnectionNotFound, "no host in the URL knows of any slots").into()
}
