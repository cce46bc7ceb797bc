//! The adaptive limit of one key, as a pure step: time passes, requests come and end, rounds of them
//! are measured, and the law moves the limit. Times are in nanoseconds.
//!
//! `load` says which holders count, `round` sums their endings into a reading, `law` moves the limit
//! by it, and `pulse` notices a service that has stopped answering.

mod law;
mod level;
mod load;
mod pulse;
mod round;

pub(crate) use law::Why;
pub(crate) use level::{Level, Move};
pub use round::Ending;
pub(crate) use round::Outcome;
