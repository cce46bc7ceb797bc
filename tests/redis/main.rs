//! The Redis backend, against real servers.

#![cfg(feature = "redis")]

mod ahead;
mod blocks;
mod catching_up;
mod connecting;
mod credentials;
mod distance;
mod dumps;
mod each_backend;
#[path = "../support/envoy.rs"]
mod envoy;
mod equality;
mod estimates;
mod eviction;
mod failover;
mod failure;
#[cfg(feature = "config")]
mod files;
mod format;
mod kept_calls;
mod leases;
mod lines;
mod listing;
mod nodes;
mod on_call;
mod outage;
mod plans;
mod proxy;
#[path = "../support/redis_server.rs"]
mod redis_server;
mod refunds;
mod relay;
mod released;
mod resharding;
mod sentinels;
mod shards;
mod strict_host;
mod suite;
mod support;
#[cfg(feature = "redis-tls")]
mod tls;
#[path = "../support/twemproxy.rs"]
mod twemproxy;
mod unreliable;
mod urls;
