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
        if policy.selector.is_global()
            && let Some(permit) = policy.limiter.take_shared_slot()
        {
            return ConcurrencyFuture { exchange: Exchange::calling(inner.call(request), permit) };
        }
        ConcurrencyFuture { exchange: decide(inner, policy, request) }
    }
}

#[inline(never)]
fn decide<S, B>(
    inner: &mut S,
    policy: &Arc<LayerPolicy>,
    request: Request<B>,
) -> Exchange<S, B, Permit>
where
    S: Service<Request<B>> + Clone,
{
    let (parts, body) = request.into_parts();
    let (mut head, mut key) = (Head::from(parts), Key::SHARED);
    let selection = policy.selector.select(&mut head, &mut key);
    if let Some(mistake) = head.mistake.get() {
        return Exchange::answer(inner, policy.responder.report(mistake, &head));
    }
    let limiter = &policy.limiter;
    let decision = match selection {
        Selection::Skip => Ok(Permit::UNCOUNTED),
        Selection::RefuseMissing => {
            limiter.enforce(Refusal::new(limiter.checked_name(), Reason::MissingKey))
        }
        Selection::Count => match limiter.enter_at_once(&key, policy.longest_wait) {
            Some(decision) => decision,
            None => return Exchange::wait(inner, body, decide_later(policy, key, head)),
        },
    };
    match decision {
        Ok(permit) => Exchange::calling(inner.call(Request::from_parts(head.parts, body)), permit),
        Err(refusal) => Exchange::answer(inner, policy.responder.refuse(&refusal, &mut head)),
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
    const EMPTY: Self = Self::UNCOUNTED;

    #[inline(always)]
    fn finish<B>(self, response: Response<B>) -> Response<ResponseBody<B>> {
        response.map(|body| ResponseBody::inner(body, self))
    }
}
