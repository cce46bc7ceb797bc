//! Where counts are kept, and the traits for keeping them somewhere new.
//!
//! A rate backend only has to store a [`State`] for each limiter and key, and change it
//! atomically. The algorithms, waiting and the failure policy come from this crate.
//!
//! ```
//! use std::{collections::HashMap, sync::Mutex};
//! use tower_weir::backend::{Outcome, RateBackend, RateRequest, Reply, State};
//! use tower_weir::{Clock, Key, Rate, RateLimiter};
//!
//! /// Never forgets a key, so it is no good for keys that clients choose.
//! #[derive(Default)]
//! struct MapBackend {
//!     states: Mutex<HashMap<(String, Key), State>>,
//!     clock: Clock,
//! }
//!
//! impl RateBackend for MapBackend {
//!     fn decide(&self, request: &RateRequest<'_>) -> Reply<Outcome> {
//!         let mut states = self.states.lock().unwrap();
//!         let state = states.entry((request.limiter().into(), request.key().clone())).or_default();
//!         Reply::ready(Ok(request.apply(state, self.clock.now())))
//!     }
//!
//!     fn clock(&self) -> Clock {
//!         self.clock.clone()
//!     }
//! }
//!
//! let limiter = RateLimiter::builder("api", Rate::per_second(5)).backend(MapBackend::default()).build();
//! ```

mod abilities;
mod concurrency;
#[cfg(feature = "governor")]
pub(crate) mod governor;
pub(crate) mod local;
mod names;
mod rate;
#[cfg(feature = "redis")]
pub(crate) mod redis;
mod reply;
mod request;
mod slot;
mod store;
mod token_holders;

pub(crate) use abilities::{Abilities, AllOrNothing, LimitListener, Own, OwnValues, Shards};
#[cfg(feature = "redis")]
pub(crate) use abilities::{KeyLimits, Recall};
pub use concurrency::ConcurrencyBackend;
pub(crate) use names::{NameRegistry, Registration};
pub use rate::RateBackend;
pub use reply::Reply;
pub use request::RateRequest;
pub use slot::{Entry, Slot, SlotRequest, Waiter};
pub use store::{Change, Store, StoreRequest};
pub(crate) use token_holders::HoldsTokens;
#[cfg(feature = "redis")]
pub(crate) use token_holders::TokenHolders;

pub use crate::algorithm::{Outcome, State, Verdict};
