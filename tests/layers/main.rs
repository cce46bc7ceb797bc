//! Both layers in one process, through real routers, servers and clients.
#![cfg(feature = "axum")]

#[path = "../support/log.rs"]
mod log;

mod adaptive;
mod addresses;
mod any_request;
mod blocks;
mod charges;
mod crowds;
mod custom_backend;
mod draining;
mod dry_run;
mod estimates;
mod exemptions;
mod failure;
mod fallback_keys;
#[cfg(feature = "governor")]
mod governor;
mod keys;
mod large_bodies;
mod lines;
mod lockouts;
mod metrics;
mod mixed_quotas;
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
mod request_costs;
mod routers;
mod rules;
mod servers;
mod shared_permits;
mod support;
mod waiting;
