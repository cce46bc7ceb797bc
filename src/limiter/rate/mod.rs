//! Rate limits. A request is a list of [`Claim`]s, one for each limiter. [`decide`] takes it as far
//! as this process can at once, and a [`Booking`] takes it the rest of the way.

mod account;
mod admission;
mod arrears;
mod blocks;
mod booking;
mod builder;
mod claim;
mod core;
mod decision;
mod fallback;
mod handle;
mod line;
mod outage;
mod quotas;
mod remote;
mod reservation;
mod settlement;
mod waiters;
mod waiting;

pub(crate) use account::{Account, Adjustment};
pub(crate) use booking::Booking;
pub use builder::RateLimiterBuilder;
pub(crate) use claim::{Claim, Stage};
pub(crate) use decision::{Next, decide};
pub use handle::RateLimiter;
pub use reservation::{Cancellation, Reservation};
pub(crate) use settlement::Settlement;
