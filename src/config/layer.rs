//! The tower side of a file's rules.

use std::task::{Context, Poll};

use http::{Request, Response};
use tower::Service;
use tower_layer::Layer;

use super::limits::Limits;
use crate::layer::{body::ResponseBody, head::Head, stack::LimitsFuture};

/// Enforces the rules of its [`Limits`], whichever are in force. Its clones share the counts.
#[derive(Clone, Debug)]
#[must_use]
pub struct LimitsLayer(Limits);

impl Limits {
    /// A layer for a router, a nested router, or any other HTTP service, such as tonic's. Add it once on a
    /// request's way, since the request is counted each time.
    pub fn layer(&self) -> LimitsLayer {
        LimitsLayer(self.clone())
    }
}

impl<S> Layer<S> for LimitsLayer {
    type Service = LimitsService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        LimitsService { inner, limits: self.0.clone() }
    }
}

/// The service that a [`LimitsLayer`] makes.
#[derive(Clone, Debug)]
pub struct LimitsService<S> {
    inner: S,
    limits: Limits,
}

impl<S, B, Inner> Service<Request<B>> for LimitsService<S>
where
    S: Service<Request<B>, Response = Response<Inner>> + Clone,
{
    type Response = Response<ResponseBody<ResponseBody<Inner>>>;
    type Error = S::Error;
    type Future = LimitsFuture<S, B>;

    #[inline]
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    #[inline]
    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (parts, body) = request.into_parts();
        let mut head = Head::from(parts);
        self.limits.0.rule_on(&mut head).carry_out(&mut self.inner, head, body)
    }
}
