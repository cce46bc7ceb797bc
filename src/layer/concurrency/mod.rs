//! The layer for concurrency limits.

mod layer;
mod policy;

pub use layer::{ConcurrencyFuture, ConcurrencyLayer, ConcurrencyService};
