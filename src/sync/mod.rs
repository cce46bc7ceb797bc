//! The crate's locks. None is poisoned: a panic in one request must not fail the next.
//!
//! Under `--cfg weir_loom` they are loom's, so that `tests/loom.rs` can explore their races.

#[cfg_attr(not(weir_loom), path = "real.rs")]
#[cfg_attr(weir_loom, path = "modelled.rs")]
mod locks;
mod once;

pub(crate) use locks::{Mutex, MutexGuard, Notify, atomic, lock, try_lock};
pub(crate) use once::Once;
