//! What a rule counts by: how a file says it, and how it is read from a request.

mod plans;
mod reader;
mod source;

pub(super) use plans::Plans;
pub(super) use reader::{Closure, Reader, Surroundings};
pub(super) use source::{KeySource, Origin};
