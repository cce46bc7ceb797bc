//! The layer for rate limits.

mod charges;
mod flips;
mod headers;
mod layer;
pub(super) mod notes;
pub(super) mod policy;
mod rule;
pub(super) mod ruling;

pub use charges::Charges;
pub use headers::QuotaHeaders;
pub use layer::{RateLimitFuture, RateLimitLayer, RateLimitService};
pub use rule::Rule;
