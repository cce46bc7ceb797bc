//! Both layers in one process, through real routers, servers and clients.
#![cfg(feature = "axum")]

mod addresses;
mod any_request;
mod charges;
mod custom_backend;
mod dry_run;
mod failure;
#[cfg(feature = "governor")]
mod governor;
mod keys;
mod metrics;
mod namesakes;
mod permits;
mod readiness;
mod refusals;
mod remote;
mod routers;
mod rules;
mod servers;
mod support;
mod waiting;
