//! Both layers in one process, through real routers, servers and clients.
#![cfg(feature = "axum")]

mod addresses;
mod keys;
mod permits;
mod readiness;
mod refusals;
mod routers;
mod rules;
mod servers;
mod support;
mod waiting;
