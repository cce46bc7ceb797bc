//! The layer that reads what is left of a request's body.

mod body;
mod layer;

pub use body::DrainBody;
pub use layer::{DrainLayer, DrainService};
