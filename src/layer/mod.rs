//! The tower layers, and everything that knows HTTP.

pub(crate) mod any_request;
pub(crate) mod body;
pub(crate) mod concurrency;
pub(crate) mod drain;
mod exchange;
mod grpc;
pub(crate) mod head;
pub(crate) mod into_limiter;
mod numbers;
pub(crate) mod rate;
mod responder;
pub(crate) mod selector;
mod service;
#[cfg(feature = "config")]
pub(crate) mod stack;
mod warnings;
mod yields;
