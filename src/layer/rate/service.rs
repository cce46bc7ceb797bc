use std::{
    sync::Arc,
    task::{Context, Poll},
};

use http::{Request, Response};
use tower::Service;

use super::{
    headers::Stamp,
    policy::{LayerPolicy, Ruling},
    rule::Demand,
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
        let Self { inner, policy } = self;
        let ruling = if let Some(rule) = policy.lone_rule() {
            let mut demand = Demand::unread();
            rule.read(&mut head, &mut demand);
            if let Some(owed) = LayerPolicy::take_usual(rule, &demand, &head) {
                let stamp = policy.dialect.and_then(|_| policy.stamp_usual(rule, owed));
                let future = inner.call(Request::from_parts(head.parts, body));
                return RateLimitFuture { exchange: Exchange::calling(future, stamp) };
            }
            policy.rule_by_one(rule, demand, &mut head)
        } else {
            policy.rule_by_all(&mut head)
        };
        let exchange = match ruling {
            Ruling::Admit(stamp) => {
                Exchange::calling(inner.call(Request::from_parts(head.parts, body)), stamp)
            }
            Ruling::Answer(response) => Exchange::answer(inner, response),
            Ruling::Later(booking) => {
                Exchange::wait(inner, body, policy.decide_later(*booking, head))
            }
        };
        RateLimitFuture { exchange }
    }
}

impl Pass for Option<Stamp> {
    const EMPTY: Self = None;

    #[inline(always)]
    fn finish<B>(self, response: Response<B>) -> Response<ResponseBody<B>> {
        match self {
            None => Permit::UNCOUNTED.finish(response),
            Some(stamp) => stamped(response, stamp),
        }
    }
}

#[inline(never)]
fn stamped<B>(mut response: Response<B>, stamp: Stamp) -> Response<ResponseBody<B>> {
    stamp.apply(response.headers_mut());
    Permit::UNCOUNTED.finish(response)
}
