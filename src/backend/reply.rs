use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use crate::error::Error;

/// A backend's answer, which is either there already or on its way. Await it for the result.
#[must_use]
pub struct Reply<T>(Inner<T>);

enum Inner<T> {
    Ready(Option<Result<T, Error>>),
    Pending(Pin<Box<dyn Future<Output = Result<T, Error>> + Send>>),
}

impl<T> Reply<T> {
    /// An answer that is there already. It allocates nothing.
    pub fn ready(result: Result<T, Error>) -> Self {
        Self(Inner::Ready(Some(result)))
    }

    /// An answer that `future` will give. The limiter drops the future at its deadline, or when
    /// its own caller goes away.
    pub fn later(future: impl Future<Output = Result<T, Error>> + Send + 'static) -> Self {
        Self(Inner::Pending(Box::pin(future)))
    }

    pub(crate) fn is_ready(&self) -> bool {
        matches!(self.0, Inner::Ready(_))
    }
}

// The value is only ever moved out whole, never pinned.
impl<T> Unpin for Reply<T> {}

impl<T> Future for Reply<T> {
    type Output = Result<T, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match &mut self.0 {
            Inner::Ready(result) => Poll::Ready(result.take().expect("polled after completion")),
            Inner::Pending(future) => future.as_mut().poll(cx),
        }
    }
}

impl<T> fmt::Debug for Reply<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reply").field("is_ready", &self.is_ready()).finish()
    }
}
