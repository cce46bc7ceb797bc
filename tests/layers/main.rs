//! Both layers in one process, through real routers, servers and clients.
#![cfg(feature = "axum")]

#[path = "../support/log.rs"]
mod log;

mod adaptive;
mod addresses;
mod any_request;
mod blocks;
mod charges;
mod custom_backend;
mod draining;
mod dry_run;
mod exemptions;
mod failure;
mod fallback_keys;
#[cfg(feature = "governor")]
mod governor;
mod keys;
mod large_bodies;
mod metrics;
mod namesakes;
mod nesting;
mod outage;
mod permits;
mod proxies;
mod readiness;
mod recovery;
mod refunds;
mod refusals;
mod remote;
mod routers;
mod rules;
mod servers;
mod shared_permits;
mod support;
mod waiting;
