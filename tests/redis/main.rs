//! The Redis backend, against real servers.

#![cfg(feature = "redis")]

mod connecting;
mod equality;
mod failover;
mod failure;
mod format;
mod leases;
mod nodes;
#[path = "../support/redis_server.rs"]
mod redis_server;
mod relay;
mod suite;
mod support;
