//! Which master of a cluster has which slot.
//!
//! The `redis` crate's cluster client would not do. It reads the slots and connects to every node,
//! replicas too, while all calls wait, so one frozen server stops the calls to all the others.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use redis::{Client, ErrorKind, RedisError, RedisResult, Value, from_redis_value_ref};
use tokio::time::sleep;

use super::{
    connection::Connection,
    dial::{self, Credentials, TIMEOUT, within},
    node::{Node, Target},
};
use crate::sync::{Mutex, lock};

const SLOTS: u16 = 16_384;

/// So many servers are asked for the slots at once, and as many more after each pause.
const ASKED_AT_ONCE: usize = 3;
const PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Cluster {
    seeds: Vec<Client>,
    credentials: Credentials,
    map: Mutex<Map>,
    reading: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
struct Map {
    /// In order.
    ranges: Vec<Range>,
    nodes: HashMap<String, Arc<Node>>,
    /// Replicas too, for when the seeds are the ones that died.
    members: Vec<Client>,
    readings: usize,
}

struct Range {
    last: u16,
    master: Arc<Node>,
    /// The master's lowest slot, which stays the same through a failover.
    shard: u16,
}

/// A range's first and last slot, and its master and then its replicas.
type Listed = (u16, u16, Vec<Client>);

/// The part of a name that is in braces picks the slot. Ours all have one.
fn slot_of(key: &str) -> u16 {
    let tag = key.split_once('{').and_then(|(_, rest)| rest.split_once('}'));
    crc16::State::<crc16::XMODEM>::calculate(tag.map_or(key, |(tag, _)| tag).as_bytes()) % SLOTS
}

fn name_of(client: &Client) -> String {
    dial::address(client).to_string()
}

impl Map {
    /// A slot that nobody has goes to a neighbour, which says what is wrong.
    fn range(&self, slot: u16) -> Option<&Range> {
        let index = self.ranges.partition_point(|range| range.last < slot);
        self.ranges.get(index).or(self.ranges.last())
    }
}

impl Cluster {
    pub(super) fn new(seeds: Vec<Client>, credentials: Credentials) -> Arc<Self> {
        Arc::new(Self { seeds, credentials, map: Mutex::default(), reading: Arc::default() })
    }

    /// `None` until the slots have been read.
    pub(super) fn shard_of(&self, key: &str) -> Option<u16> {
        let slot = slot_of(key);
        lock(&self.map).range(slot).map(|range| range.shard)
    }

    pub(super) async fn master_of(&self, key: &str, timeout: Duration) -> RedisResult<Arc<Node>> {
        let slot = slot_of(key);
        let known = || lock(&self.map).range(slot).map(|range| Arc::clone(&range.master));
        loop {
            if let Some(master) = known() {
                return Ok(master);
            }
            let first_reading = async {
                let _reading = self.reading.lock().await;
                if known().is_none() { self.read(timeout).await } else { Ok(()) }
            };
            Box::pin(within(timeout.saturating_mul(3), first_reading)).await?;
        }
    }

    /// The node that a redirection from `sender` names.
    pub(super) fn node_at(&self, sender: &Client, address: &str) -> Option<Arc<Node>> {
        let (host, port) = address.rsplit_once(':')?;
        let client = dial::client_at(sender, host.trim_matches(['[', ']']), port.parse().ok()?);
        Some(self.node(&mut lock(&self.map).nodes, client.ok()?))
    }

    pub(super) fn any_connected(&self) -> Option<Arc<Node>> {
        lock(&self.map).nodes.values().find(|node| node.generation().is_some()).cloned()
    }

    /// Reads the slots again, unless that is under way. Calls go on meanwhile.
    pub(super) fn read_again(self: &Arc<Self>) {
        if let Ok(reading) = Arc::clone(&self.reading).try_lock_owned() {
            let cluster = Arc::clone(self);
            tokio::spawn(async move {
                let _ = cluster.read(TIMEOUT).await;
                drop(cluster);
                sleep(PAUSE).await;
                drop(reading);
            });
        }
    }

    async fn read(&self, timeout: Duration) -> RedisResult<()> {
        let ask_in_turn = async |(index, (client, node)): (usize, (Client, Option<Arc<Node>>))| {
            if index >= ASKED_AT_ONCE {
                sleep(PAUSE * (index / ASKED_AT_ONCE) as u32).await;
            }
            within(timeout, self.ask(client, node, timeout)).await
        };
        let mut attempts: FuturesUnordered<_> =
            self.whom_to_ask().into_iter().enumerate().map(ask_in_turn).collect();
        let mut failure: Option<RedisError> = None;
        while let Some(attempt) = attempts.next().await {
            match attempt {
                Ok(listed) => {
                    self.adopt(listed);
                    return Ok(());
                }
                // What a server has said tells more than that another is silent.
                Err(error) if error.is_io_error() && failure.is_some() => {}
                Err(error) => failure = Some(error),
            }
        }
        Err(failure.unwrap_or_else(no_slots))
    }

    /// Those with a connection come first. The order turns, so that no stale view wins every time.
    fn whom_to_ask(&self) -> Vec<(Client, Option<Arc<Node>>)> {
        let mut map = lock(&self.map);
        map.readings += 1;
        let is_member = |seed: &&Client| {
            map.members.iter().any(|member| dial::address(member) == dial::address(seed))
        };
        let known = self.seeds.iter().filter(|seed| !is_member(seed)).chain(&map.members);
        let connected = |client: &Client| {
            map.nodes.get(&name_of(client)).filter(|node| node.generation().is_some()).cloned()
        };
        let mut all: Vec<_> = known.map(|client| (client.clone(), connected(client))).collect();
        let turn = (map.readings - 1) % all.len().max(1);
        all.rotate_left(turn);
        all.sort_by_key(|(_, node)| node.is_none());
        all
    }

    async fn ask(
        &self,
        client: Client,
        node: Option<Arc<Node>>,
        timeout: Duration,
    ) -> RedisResult<Vec<Listed>> {
        let mut command = redis::pipe();
        command.cmd("CLUSTER").arg("SLOTS");
        let mut replies = match node {
            Some(node) => node.send(&command, timeout).await?.values,
            None => {
                let connection = self.credentials.connect(&client, timeout).await?;
                Connection::Ours(connection).send(&command).await?
            }
        };
        let reply = replies.pop().ok_or_else(no_slots)??;
        let ranges = reply.as_sequence().unwrap_or_default().iter();
        let listed: Vec<_> = ranges.filter_map(|range| read_range(range, &client)).collect();
        // A server that was removed from the cluster may still run.
        if listed.is_empty() { Err(no_slots()) } else { Ok(listed) }
    }

    fn adopt(&self, mut listed: Vec<Listed>) {
        listed.sort_by_key(|(first, ..)| *first);
        let mut map = lock(&self.map);
        let (mut shards, mut members) = (HashMap::new(), HashMap::new());
        map.ranges.clear();
        for (first, last, servers) in listed {
            let shard = *shards.entry(name_of(&servers[0])).or_insert(first);
            let master = self.node(&mut map.nodes, servers[0].clone());
            map.ranges.push(Range { last, master, shard });
            members.extend(servers.into_iter().map(|it| (name_of(&it), it)));
        }
        map.nodes.retain(|address, _| shards.contains_key(address));
        map.members = members.into_values().collect();
    }

    fn node(&self, nodes: &mut HashMap<String, Arc<Node>>, client: Client) -> Arc<Node> {
        let entry = nodes.entry(name_of(&client));
        let new = || Node::new(Target::Address(client), self.credentials.clone());
        Arc::clone(entry.or_insert_with(new))
    }
}

fn read_range(range: &Value, sender: &Client) -> Option<Listed> {
    let ([first, last], servers) = range.as_sequence()?.split_first_chunk()?;
    let server = |server: &Value| {
        let [host, port] = server.as_sequence()?.first_chunk()?;
        let host: Option<String> = from_redis_value_ref(host).ok()?;
        dial::client_at(sender, &host.unwrap_or_default(), from_redis_value_ref(port).ok()?).ok()
    };
    let servers: Vec<_> = servers.iter().map_while(server).collect();
    let (first, last) = (from_redis_value_ref(first).ok()?, from_redis_value_ref(last).ok()?);
    (!servers.is_empty()).then_some((first, last, servers))
}

fn no_slots() -> RedisError {
    (ErrorKind::ClusterConnectionNotFound, "no host in the URL knows of any slots").into()
}
