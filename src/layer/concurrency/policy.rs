//! What a concurrency layer does with a request.

use std::{fmt, sync::Arc, time::Duration};

use http::{Request, Response};
use tower::Service;

use super::shared_permit::expose;
use crate::{
    key::Key,
    layer::{
        body::ResponseBody,
        exchange::{Decision, Exchange, Pass},
        head::Head,
        responder::{Answer, Responder},
        selector::{Selection, Selector},
        warnings::{Warnings, Watch},
    },
    limiter::concurrency::{ConcurrencyLimiter, Permit},
    refusal::{Reason, Refusal},
};

#[derive(Clone)]
pub(super) struct LayerPolicy {
    limiter: ConcurrencyLimiter,
    pub(super) selector: Selector,
    pub(super) longest_wait: Duration,
    pub(super) responder: Responder,
    pub(super) exposes_permit: bool,
    warnings: Arc<Warnings>,
}

/// What an admitted request carries to its response.
pub(super) struct Holding {
    permit: Permit,
    watch: Watch,
}

impl LayerPolicy {
    pub(super) fn new(limiter: ConcurrencyLimiter, selector: Selector) -> Self {
        Self {
            warnings: Warnings::new(limiter.name().into()),
            limiter,
            selector,
            longest_wait: Duration::ZERO,
            responder: Responder::default(),
            exposes_permit: false,
        }
    }

    #[inline(always)]
    pub(super) fn call<S: Service<Request<B>> + Clone, B>(
        self: &Arc<Self>,
        inner: &mut S,
        request: Request<B>,
    ) -> Exchange<S, B, Holding> {
        if self.selector.is_global()
            && !self.exposes_permit
            && let Some(permit) = self.limiter.take_shared_slot()
        {
            let watch = self.warnings.watch(request.method(), false);
            return Exchange::calling(inner.call(request), Holding { permit, watch });
        }
        self.decide(inner, request)
    }

    #[inline(never)]
    fn decide<S: Service<Request<B>> + Clone, B>(
        self: &Arc<Self>,
        inner: &mut S,
        request: Request<B>,
    ) -> Exchange<S, B, Holding> {
        let (parts, body) = request.into_parts();
        let (mut head, mut key) = (Head::from(parts), Key::SHARED);
        let selection = self.selector.select(&mut head, &mut key);
        if let Some(mistake) = head.mistake.get() {
            return Exchange::answer(inner, self.responder.report(mistake, &head));
        }
        let decision = match selection {
            Selection::Skip => Ok(Permit::UNCOUNTED),
            Selection::RefuseMissing => self.limiter.refuse(Reason::MissingKey),
            Selection::Count => match self.limiter.enter_at_once(&key, self.longest_wait) {
                Some(decision) => decision,
                None => return Exchange::wait(inner, body, self.decide_later(key, head)),
            },
        };
        match self.act_on(decision, &key, &mut head) {
            Ok(holding) => {
                Exchange::calling(inner.call(Request::from_parts(head.parts, body)), holding)
            }
            Err(answer) => Exchange::answer(inner, answer),
        }
    }

    fn decide_later(self: &Arc<Self>, key: Key, mut head: Head) -> Decision<Holding> {
        let entry = self.limiter.enter_later(key.clone(), self.longest_wait);
        let policy = Arc::clone(self);
        Box::pin(async move {
            let holding = policy.act_on(entry.await, &key, &mut head)?;
            Ok((head.parts, holding))
        })
    }

    #[inline(always)]
    fn act_on(
        &self,
        decision: Result<Permit, Refusal>,
        key: &Key,
        head: &mut Head,
    ) -> Result<Holding, Answer> {
        let mut permit = decision.map_err(|refusal| self.responder.refuse(&refusal, key, head))?;
        if self.exposes_permit {
            permit = expose(permit, &mut head.parts.extensions);
        }
        Ok(Holding { permit, watch: self.warnings.watch(&head.method, head.is_unrouted) })
    }
}

impl fmt::Debug for LayerPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.limiter.fmt(f)
    }
}

impl Pass for Holding {
    const EMPTY: Self = Self { permit: Permit::UNCOUNTED, watch: Watch::NONE };

    #[inline(always)]
    fn finish<B>(self, response: Response<B>) -> Response<ResponseBody<B>> {
        let (parts, body) = response.into_parts();
        self.watch.check_upgrade(parts.status, &self.permit);
        self.watch.check_nesting(parts.status);
        Response::from_parts(parts, ResponseBody::holding(body, self.permit))
    }
}
