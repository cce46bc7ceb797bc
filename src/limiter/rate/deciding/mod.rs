//! A request is a list of [`Claim`]s, one for each limiter. [`decide`] takes it as far as it can go at
//! once, and a [`PendingRequest`] takes it the rest of the way.

mod admission;
mod at_once;
mod claim;
mod core;
mod decision;
mod history;
mod pending;

pub(super) use admission::Admission;
pub(crate) use at_once::Demand;
pub(crate) use claim::{Claim, Stage};
pub(crate) use decision::{Next, decide};
pub(crate) use history::Adjustment;
pub(super) use history::ChargeHistory;
pub(crate) use pending::PendingRequest;

pub(super) use self::core::Core;
