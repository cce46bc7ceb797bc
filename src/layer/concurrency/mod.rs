//! The layer for concurrency limits.

mod judge;
mod layer;
mod policy;
mod shared_permit;

pub use layer::{ConcurrencyFuture, ConcurrencyLayer, ConcurrencyService};
pub use shared_permit::SharedPermit;
