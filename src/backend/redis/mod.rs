//! Counts, slots and settings that nodes share through Redis.
//!
//! Calls that gather while one round trip is under way go out as the next, and equal calls for one key
//! go as one. Each shard has a lane of its own, and a key whose slot is moving takes a detour from it.
//! Only a command that is known not to have run is sent again. Refusals are remembered for a moment,
//! since only time or an operator ends them. As in this process, a freed slot is not handed over.

mod batch;
mod builder;
mod detour;
mod first_poll;
mod format;
mod lane;
mod lanes;
mod link;
mod listing;
mod packed;
mod rate;
mod refusals;
mod script;
mod send;
mod slots;
mod store;
mod wake;

use std::{fmt, sync::Arc, time::Duration};

pub use builder::RedisBackendBuilder;

use self::{
    batch::Batcher,
    format::{Family, Namespace},
    link::Link,
    rate::RateCall,
    refusals::Refusals,
    slots::SlotCall,
    store::RedisStore,
    wake::Wakeups,
};
use crate::{
    backend::{NameRegistry, Shards, TokenHolders},
    clock::Clock,
    error::Error,
    key::Key,
    name::Name,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

/// Keeps counts, slots and changed quotas in Redis, so that all nodes share one budget. It serves
/// both kinds of limiter. Clones share one connection to each server, which runs on the tokio
/// runtime that first uses it.
///
/// | servers | URL |
/// |---|---|
/// | one, or shards behind one address | `redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE]`, or `unix:///PATH` |
/// | Sentinel | `redis+sentinel://[USER:PASSWORD@]HOST[:PORT][,HOST…]/MASTER[/DATABASE][?sentinel_username=…&sentinel_password=…]` |
/// | Cluster | `redis+cluster://[USER:PASSWORD@]HOST[:PORT][,HOST…]` |
///
/// `rediss` in place of `redis` turns TLS on, with the feature `redis-tls`. `valkey` and `valkeys`
/// mean the same. The options `ssl`, `username`, `password`, `db` and `protocol` may follow a `?`.
///
/// ```
/// use tower_weir::{ConcurrencyLimiter, OnFailure, Rate, RateLimiter, redis::RedisBackend};
///
/// let redis = RedisBackend::new("redis://127.0.0.1")?;
/// let per_sku = RateLimiter::builder("sku", Rate::per_second(20))
///     .backend(redis.clone())
///     .on_failure(OnFailure::Refuse)
///     .build();
/// let checkouts = ConcurrencyLimiter::builder("checkout", 10).backend(redis).build();
/// # Ok::<(), tower_weir::Error>(())
/// ```
#[derive(Clone)]
pub struct RedisBackend(Arc<Shared>);

struct Shared {
    server: Arc<Server>,
    rates: Arc<Batcher<RateCall>>,
    slots: Arc<Batcher<SlotCall>>,
    wakeups: Arc<Wakeups>,
    store: RedisStore,
    names: NameRegistry,
    token_holders: TokenHolders,
}

/// What every call to Redis needs.
struct Server {
    link: Link,
    namespace: Namespace,
    refusals: Refusals,
    lease: Duration,
    clock: Clock,
    sends_time: bool,
    node_id: String,
    ids_made: AtomicU64,
    /// Calls name the key of a log only once one has needed it, since each key takes Redis time.
    is_any_stored_log: AtomicBool,
}

impl RedisBackend {
    /// A backend with the usual settings. It checks the URL now and connects on first use, so a
    /// server that cannot be reached is no error here.
    ///
    /// # Errors
    ///
    /// If the URL cannot be read, or has an option for TLS, the login or the database that cannot
    /// be honoured. The error never holds the password.
    pub fn new(url: impl AsRef<str>) -> Result<Self, Error> {
        Self::builder(url).build()
    }

    /// Starts a backend with another prefix, lease, clock, credentials or certificates. For a
    /// connection that you already have, see [`RedisBackendBuilder::from_connection`].
    pub fn builder(url: impl AsRef<str>) -> RedisBackendBuilder {
        RedisBackendBuilder::new(url.as_ref().into())
    }

    /// Gives back the tokens that were [fetched ahead](crate::RateLimiterBuilder::fetch_ahead), and waits
    /// until those, and the releases and refunds that are on their way, have been tried once. Call it
    /// before the program ends, so that other nodes lose no tokens and need not wait for its leases to run
    /// out. While requests keep coming it may not return. Cancelling it stops none of that.
    pub async fn flush(&self) {
        self.0.token_holders.recall_all().await;
        self.0.slots.drained().await;
        self.0.rates.drained().await;
    }
}

impl Server {
    /// Empty tells a script to ask Redis for the time.
    fn time_argument(&self) -> String {
        let now = self.sends_time.then(|| self.clock.now());
        now.map_or_else(String::new, |now| format!("{} {}", now.as_secs(), now.subsec_nanos()))
    }

    /// With the node's ID, it is unique over all nodes.
    fn unique_number(&self) -> u64 {
        self.ids_made.fetch_add(1, Relaxed)
    }
}

impl Shards for Server {
    fn shard_of(&self, limiter: &Name, key: Option<&Key>) -> u32 {
        // A limiter's and a key's name pick the slot, whatever the family.
        let name = || self.namespace.key(Family::Rate, limiter, key);
        if self.link.is_cluster() { self.link.shard_of(&name()) } else { 0 }
    }

    fn is_moving(&self, limiter: &Name, key: Option<&Key>) -> bool {
        self.link.is_moving(&self.namespace.key(Family::Rate, limiter, key))
    }
}

impl fmt::Debug for RedisBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisBackend")
            .field("namespace", &self.0.server.namespace)
            .finish_non_exhaustive()
    }
}
