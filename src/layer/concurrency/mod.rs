//! The layer for concurrency limits.

mod layer;
mod service;

pub use layer::ConcurrencyLayer;
pub use service::{ConcurrencyFuture, ConcurrencyService};
