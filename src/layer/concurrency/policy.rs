//! What a concurrency layer does with a request.

use std::{fmt, sync::Arc, time::Duration};

use http::{Request, Response};
use tower::Service;

use crate::{
    key::Key,
    layer::{
        body::ResponseBody,
        exchange::{Decision, Exchange, Pass},
        head::Head,
        responder::Responder,
        selector::{Selection, Selector},
    },
    limiter::concurrency::{ConcurrencyLimiter, Permit},
    refusal::Reason,
};

#[derive(Clone)]
pub(super) struct LayerPolicy {
    pub(super) limiter: ConcurrencyLimiter,
    pub(super) selector: Selector,
    pub(super) longest_wait: Duration,
    pub(super) responder: Responder,
}

impl LayerPolicy {
    #[inline(always)]
    pub(super) fn call<S: Service<Request<B>> + Clone, B>(
        self: &Arc<Self>,
        inner: &mut S,
        request: Request<B>,
    ) -> Exchange<S, B, Permit> {
        if self.selector.is_global()
            && let Some(permit) = self.limiter.take_shared_slot()
        {
            return Exchange::calling(inner.call(request), permit);
        }
        decide(inner, self, request)
    }
}

impl fmt::Debug for LayerPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.limiter.fmt(f)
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
        Selection::RefuseMissing => limiter.refuse(Reason::MissingKey),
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
