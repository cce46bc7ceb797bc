use std::{
    sync::Arc,
    task::{Context, Poll},
};

use http::{Request, Response};
use tower::Service;

use super::layer::LayerPolicy;
use crate::{
    key::Key,
    layer::{
        body::ResponseBody,
        exchange::{Decision, Exchange, Pass, response_future},
        head::Head,
        selector::Selection,
    },
    limiter::concurrency::Permit,
    refusal::{Reason, Refusal},
};

/// The service that a [`ConcurrencyLayer`](crate::ConcurrencyLayer) makes.
#[derive(Clone, Debug)]
pub struct ConcurrencyService<S> {
    pub(super) inner: S,
    pub(super) policy: Arc<LayerPolicy>,
}

response_future! {
    /// The response of a [`ConcurrencyService`]. Dropping it frees the request's slot, or its place
    /// in the queue.
    ConcurrencyFuture, Permit
}

impl<S, B, Inner> Service<Request<B>> for ConcurrencyService<S>
where
    S: Service<Request<B>, Response = Response<Inner>> + Clone,
{
    type Response = Response<ResponseBody<Inner>>;
    type Error = S::Error;
    type Future = ConcurrencyFuture<S, B>;

    #[inline]
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    #[inline]
    fn call(&mut self, request: Request<B>) -> Self::Future {
        let Self { inner, policy } = self;
        let (parts, body) = request.into_parts();
        let mut head = Head::from(parts);
        let selection = policy.selector.select(&mut head);
        if let Some(mistake) = head.mistake.get() {
            let exchange = Exchange::answer(inner, policy.responder.report(mistake, &head));
            return ConcurrencyFuture { exchange };
        }
        let limiter = &policy.limiter;
        let decision = match selection {
            Selection::Skip => Ok(Permit::UNCOUNTED),
            Selection::RefuseMissing => {
                limiter.enforce(Refusal::new(limiter.checked_name(), Reason::MissingKey))
            }
            Selection::Count(key) => match limiter.enter_at_once(&key, policy.longest_wait) {
                Some(decision) => decision,
                None => {
                    let exchange = Exchange::wait(inner, body, decide_later(policy, key, head));
                    return ConcurrencyFuture { exchange };
                }
            },
        };
        let exchange = match decision {
            Ok(permit) => Exchange::call(inner, head.parts, body, permit),
            Err(refusal) => Exchange::answer(inner, policy.responder.refuse(&refusal, &mut head)),
        };
        ConcurrencyFuture { exchange }
    }
}

fn decide_later(policy: &Arc<LayerPolicy>, key: Key, mut head: Head) -> Decision<Permit> {
    let entry = policy.limiter.enter_later(key, policy.longest_wait);
    let policy = Arc::clone(policy);
    Box::pin(async move {
        match entry.await {
            Ok(permit) => Ok((head.parts, permit)),
            Err(refusal) => Err(policy.responder.refuse(&refusal, &mut head)),
        }
    })
}

impl Pass for Permit {
    #[inline(always)]
    fn finish<B>(self, response: Response<B>) -> Response<ResponseBody<B>> {
        response.map(|body| ResponseBody::inner(body, self))
    }
}
