//! Tokens fetched ahead: a stock for each busy key, in front of a remote backend.
//!
//! The backend is charged before a token is spent, so the nodes together never get more than the quota
//! gives. What a stock cannot decide goes to the backend, as it does without one.
//!
//! A shelf counts sightings of keys, and gives a busy one a stock. That does no I/O: `order` says when
//! to fetch and how much, `drought` when to refuse on this node, and `stocks` makes the calls once the
//! lock is let go. Waiters' turns always go to the backend.

mod appetite;
mod drought;
mod errands;
mod lots;
mod news;
mod order;
mod requests;
mod shelf;
mod stock;
mod stocks;
mod upkeep;

pub(super) use order::{SHELF_LIFE, can_be_stocked};
pub(super) use stocks::Stocks;
