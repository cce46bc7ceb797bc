//! The layer for rate limits.

mod charges;
mod headers;
mod layer;
mod policy;
mod rule;
mod service;

pub use charges::{Charge, Charges};
pub use headers::QuotaHeaders;
pub use layer::RateLimitLayer;
pub use rule::Rule;
pub use service::{RateLimitFuture, RateLimitService};
