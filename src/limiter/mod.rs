//! The two handles, and what they add to any backend: waiting, changes while running, the failure
//! policy, dry runs and telemetry. Nothing here knows HTTP.

pub(crate) mod concurrency;
mod failure;
mod options;
pub(crate) mod rate;
mod settings;
mod telemetry;

pub use failure::OnFailure;

use std::{
    any::Any,
    pin::{Pin, pin},
    task::{Context, Poll, Waker},
};

use crate::backend::local::LocalBackend;

pub(crate) type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// The default backend is called directly, which lets a whole decision be inlined.
fn as_local(backend: &dyn Any) -> Option<LocalBackend> {
    backend.downcast_ref().cloned()
}

pub(crate) fn now_or_never<T>(future: impl Future<Output = T>) -> Option<T> {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => Some(value),
        Poll::Pending => None,
    }
}
