//! The layer for concurrency limits.

mod judge;
mod layer;
pub(super) mod policy;
pub(super) mod shared_permit;

pub use layer::{ConcurrencyFuture, ConcurrencyLayer, ConcurrencyService};
pub use shared_permit::SharedPermit;
