//! The Redis backend, against real servers.

#![cfg(feature = "redis")]

mod blocks;
mod connecting;
mod dumps;
#[path = "../support/envoy.rs"]
mod envoy;
mod equality;
mod failover;
mod failure;
mod format;
mod leases;
mod nodes;
mod outage;
mod proxy;
#[path = "../support/redis_server.rs"]
mod redis_server;
mod relay;
mod released;
mod shards;
mod suite;
mod support;
mod urls;
