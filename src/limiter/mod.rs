//! The two handles, and what they add to any backend: waiting, changes while running, the failure
//! policy, dry runs and telemetry. Nothing here knows HTTP.

mod background;
pub(crate) mod concurrency;
mod failure;
mod most_refused;
mod options;
pub(crate) mod rate;
mod settings;
mod status;
mod telemetry;

pub(crate) use background::Background;
pub(crate) use futures_util::future::BoxFuture;
pub use options::OnFailure;
pub use status::{SlotStatus, Source, Status};
#[cfg(feature = "config")]
pub(crate) use {settings::Regiven, telemetry::log_overridden};
