//! Finding out whether one address is one server, or many shards.
//!
//! A proxy sends a script to the shard of its first key, and passes `INFO` and `CLUSTER` on to some
//! server, so no question tells it apart. An experiment does: one script writes keys of many slots,
//! and `MGET`, which a proxy splits up, looks for each where it belongs. Only one server finds all.

use std::{sync::Arc, time::Duration};

use redis::{RedisResult, Value};
use tokio::time::Instant;

use super::node::Node;
use crate::sync::{
    Mutex,
    atomic::{AtomicBool, Ordering::Relaxed},
    lock,
};

/// Two shards of one size pass for one server once in two billion times.
const KEYS: usize = 32;

/// A proxy with one shard may be given a second.
const WHOLE_HOLDS_FOR: Duration = Duration::from_secs(10);
const UNKNOWN_HOLDS_FOR: Duration = Duration::from_secs(1);

const WRITE: &str = "for _, key in ipairs(KEYS) do redis.call('SET', key, '', 'EX', 5) end";
const REMOVE: &str = "return redis.call('DEL', unpack(KEYS))";

pub(super) struct Layout {
    /// The user has said that it is one server.
    is_said_whole: bool,
    /// For good: while a proxy leaves a failed shard out, it may look like one server.
    is_split: AtomicBool,
    last: Mutex<Option<Finding>>,
    /// Counts the experiments.
    experimenting: tokio::sync::Mutex<u64>,
    key_prefix: String,
}

#[derive(Clone, Copy)]
struct Finding {
    /// If not, it is unknown.
    is_whole: bool,
    generation: u64,
    at: Instant,
}

impl Layout {
    pub(super) fn new(is_sharded: Option<bool>, key_prefix: String) -> Self {
        Self {
            is_said_whole: is_sharded == Some(false),
            is_split: AtomicBool::new(is_sharded == Some(true)),
            last: Mutex::default(),
            experimenting: Default::default(),
            key_prefix,
        }
    }

    pub(super) fn is_split(&self) -> bool {
        self.is_split.load(Relaxed)
    }

    /// Whether keys of any slots may go in one call.
    pub(super) async fn is_whole(&self, node: &Arc<Node>, timeout: Duration) -> RedisResult<bool> {
        if let Some(is_whole) = self.known(node) {
            return Ok(is_whole);
        }
        let mut experiments = self.experimenting.lock().await;
        match self.known(node) {
            Some(is_whole) => Ok(is_whole),
            None => {
                *experiments += 1;
                Box::pin(self.experiment(node, *experiments, timeout)).await
            }
        }
    }

    fn known(&self, node: &Node) -> Option<bool> {
        if self.is_said_whole || self.is_split() {
            return Some(self.is_said_whole);
        }
        let last = (*lock(&self.last))?;
        let holds_for = if last.is_whole { WHOLE_HOLDS_FOR } else { UNKNOWN_HOLDS_FOR };
        let holds = node.generation() == Some(last.generation) && last.at.elapsed() < holds_for;
        holds.then_some(last.is_whole)
    }

    async fn experiment(
        &self,
        node: &Arc<Node>,
        number: u64,
        timeout: Duration,
    ) -> RedisResult<bool> {
        let keys: Vec<_> =
            (0..KEYS).map(|index| format!("{}{number}-{index}}}", self.key_prefix)).collect();
        let mut commands = redis::pipe();
        commands.cmd("EVAL").arg(WRITE).arg(KEYS).arg(&keys);
        commands.cmd("MGET").arg(&keys);
        commands.cmd("EVAL").arg(REMOVE).arg(KEYS).arg(&keys);
        let replies = node.send(&commands, timeout).await?;
        let [written, read, removed] = &replies.values[..] else { return Ok(false) };

        let found = read.as_ref().ok().and_then(Value::as_sequence).unwrap_or_default();
        let is_whole =
            found.len() == KEYS && found.iter().all(|it| matches!(it, Value::BulkString(_)));
        // They were all there throughout, so no flush or eviction explains those that are missing.
        let were_kept =
            matches!(removed, Ok(count) if redis::from_redis_value_ref(count) == Ok(KEYS));
        let is_split = (!is_whole && !found.is_empty() && were_kept)
            || found.iter().any(|it| matches!(it, Value::ServerError(_)))
            || written.as_ref().is_err_and(|it| it.to_string().to_lowercase().contains("slot"));
        if is_split && !self.is_split.swap(true, Relaxed) {
            tracing::info!(target: "tower_weir", "this Redis is several shards, so each key gets a call of its own");
        }
        let (is_whole, generation) = (is_whole && !is_split, replies.generation);
        *lock(&self.last) = Some(Finding { is_whole, generation, at: Instant::now() });
        Ok(is_whole)
    }
}
