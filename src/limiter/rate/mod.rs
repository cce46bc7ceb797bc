//! Rate limits, in four parts. Each imports only those below it.
//!
//! | part | job |
//! |---|---|
//! | `handle` | the public calls |
//! | `deciding` | a request's claims, all or nothing |
//! | `waiting` | a line for each key |
//! | `counting` | this process's table, or a remote backend |

mod counting;
mod deciding;
mod handle;
mod waiting;

pub(crate) use deciding::{Adjustment, Claim, Demand, Next, PendingRequest, Stage, decide};
pub use handle::{Cancellation, Charge, RateLimiter, RateLimiterBuilder, Reservation};
