use std::{
    sync::Arc,
    task::{Context, Poll},
};

use http::{Request, Response};
use tower::Service;

use super::{
    headers::Stamp,
    policy::{LayerPolicy, Ruling},
};
use crate::{
    layer::{
        body::ResponseBody,
        exchange::{Exchange, Pass, response_future},
        head::Head,
    },
    limiter::concurrency::Permit,
};

/// The service that a [`RateLimitLayer`](crate::RateLimitLayer) makes.
#[derive(Clone, Debug)]
pub struct RateLimitService<S> {
    pub(super) inner: S,
    pub(super) policy: Arc<LayerPolicy>,
}

response_future! {
    /// The response of a [`RateLimitService`]. Dropping it while the request waits gives the turn
    /// back, unless a later one is booked.
    RateLimitFuture, Option<Stamp>
}

impl<S, B, Inner> Service<Request<B>> for RateLimitService<S>
where
    S: Service<Request<B>, Response = Response<Inner>> + Clone,
{
    type Response = Response<ResponseBody<Inner>>;
    type Error = S::Error;
    type Future = RateLimitFuture<S, B>;

    #[inline]
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    #[inline]
    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (parts, body) = request.into_parts();
        let mut head = Head::from(parts);
        let exchange = match self.policy.rule_on(&mut head) {
            Ruling::Admit(stamp) => Exchange::call(&mut self.inner, head.parts, body, stamp),
            Ruling::Answer(response) => Exchange::answer(&mut self.inner, response),
            Ruling::Later(booking) => {
                Exchange::wait(&mut self.inner, body, self.policy.decide_later(*booking, head))
            }
        };
        RateLimitFuture { exchange }
    }
}

impl Pass for Option<Stamp> {
    #[inline(always)]
    fn finish<B>(self, mut response: Response<B>) -> Response<ResponseBody<B>> {
        if let Some(stamp) = self {
            stamp.apply(response.headers_mut());
        }
        response.map(|body| ResponseBody::inner(body, Permit::UNCOUNTED))
    }
}
