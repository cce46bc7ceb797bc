//! The two handles, and what they add to any backend: waiting, changes while running, the failure
//! policy, dry runs and telemetry. Nothing here knows HTTP.

pub(crate) mod concurrency;
mod failure;
mod most_refused;
mod options;
pub(crate) mod rate;
mod settings;
mod telemetry;

pub use options::OnFailure;

use std::{
    pin::{Pin, pin},
    task::{Context, Poll, Waker},
};

pub(crate) type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

pub(crate) fn now_or_never<T>(future: impl Future<Output = T>) -> Option<T> {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => Some(value),
        Poll::Pending => None,
    }
}
