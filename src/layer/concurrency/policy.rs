//! What a concurrency layer does with a request.

use std::{fmt, mem, sync::Arc, time::Duration};

use http::{Request, Response, response::Parts};
use tower::Service;

use super::{judge::Judge, shared_permit::expose};
use crate::{
    algorithm::adaptive::Ending,
    backend::local::Rank,
    key::Key,
    layer::{
        body::ResponseBody,
        exchange::{Decision, Exchange, HttpExchange, HttpPass, Pass},
        head::Head,
        responder::{Answer, Responder},
        selector::{Extractor, Selection, Selector},
        warnings::{Warnings, Watch},
        yields::{Stopwatch, Yields},
    },
    limiter::{
        BoxFuture,
        concurrency::{ConcurrencyLimiter, Permit, Terms},
    },
    priority::Priority,
    refusal::Refusal,
};

#[derive(Clone)]
pub(in crate::layer) struct LayerPolicy {
    pub(super) limiter: ConcurrencyLimiter,
    pub(super) selector: Selector,
    pub(super) limit: Option<Extractor<Option<usize>>>,
    pub(super) priority: Option<Extractor<Priority>>,
    pub(super) tenant: Option<Extractor<Option<Key>>>,
    pub(super) adaptive: Option<Arc<Adaptive>>,
    pub(super) longest_wait: Option<Duration>,
    pub(super) responder: Responder,
    pub(super) exposes_permit: bool,
    /// A free slot can be taken without a look at the request.
    is_plain: bool,
    warnings: Arc<Warnings>,
}

/// What an admitted request carries to its response.
pub(in crate::layer) struct Holding {
    permit: Permit,
    watch: Watch,
    adaptive: Option<Arc<Adaptive>>,
}

pub(in crate::layer) type PendingSlot = BoxFuture<'static, Result<Permit, Refusal>>;

pub(in crate::layer) enum Ruling {
    Admit(Holding),
    Answer(Answer),
    Later(Key, PendingSlot),
}

/// What a request needs under an adaptive limit.
#[derive(Default)]
pub(super) struct Adaptive {
    pub(super) judge: Judge,
    pub(super) yields: Yields,
}

impl LayerPolicy {
    pub(super) fn new(limiter: ConcurrencyLimiter, selector: Selector) -> Self {
        let mut policy = Self {
            warnings: Warnings::new(limiter.name().into()),
            adaptive: limiter.is_adaptive().then(Arc::default),
            limiter,
            selector,
            limit: None,
            priority: None,
            tenant: None,
            longest_wait: None,
            responder: Responder::default(),
            exposes_permit: false,
            is_plain: false,
        };
        policy.change(|_| {});
        policy
    }

    pub(super) fn change(&mut self, change: impl FnOnce(&mut Self)) {
        change(self);
        self.is_plain = self.selector.is_global()
            && self.limiter.is_plain()
            && !self.exposes_permit
            && self.limit.is_none()
            && self.tenant.is_none();
    }

    #[inline(always)]
    pub(super) fn call<S: Service<Request<B>> + Clone, B>(
        self: &Arc<Self>,
        inner: &mut S,
        request: Request<B>,
    ) -> HttpExchange<S, B, Holding> {
        if self.is_plain
            && let Some(permit) = self.limiter.take_shared_slot()
        {
            let watch = self.warnings.watch(request.method(), false);
            return Exchange::calling(
                inner.call(request),
                Holding { permit, watch, adaptive: None },
            );
        }
        self.decide(inner, request)
    }

    #[inline(never)]
    fn decide<S: Service<Request<B>> + Clone, B>(
        self: &Arc<Self>,
        inner: &mut S,
        request: Request<B>,
    ) -> HttpExchange<S, B, Holding> {
        let (parts, body) = request.into_parts();
        let mut head = Head::from(parts);
        match self.rule_on(&mut head) {
            Ruling::Admit(holding) => {
                Exchange::calling(inner.call(Request::from_parts(head.parts, body)), holding)
            }
            Ruling::Answer(answer) => Exchange::answer(inner, answer),
            Ruling::Later(key, entry) => Exchange::wait(inner, body, self.finish(key, entry, head)),
        }
    }

    #[inline(always)]
    pub(in crate::layer) fn rule_on(&self, head: &mut Head) -> Ruling {
        let mut key = Key::SHARED;
        let selection = self.selector.select(head, &mut key);
        let mut terms =
            Terms { rank: Rank::default(), limit: None, longest_wait: self.longest_wait };
        if selection == Selection::Count {
            terms.rank = self.rank(head);
            let own = self.limit.as_ref().and_then(|limit| limit(head));
            terms.limit = own.or(self.limiter.given_limit());
        }
        if let Some(mistake) = head.mistake.get() {
            return Ruling::Answer(self.responder.report(mistake, head));
        }
        let decision = match selection {
            Selection::Skip => Ok(Permit::UNCOUNTED),
            Selection::RefuseMissing => self.limiter.refuse_keyless(),
            Selection::Count => match self.limiter.enter_at_once(&key, &terms) {
                Some(decision) => decision,
                None => return Ruling::Later(key.clone(), self.limiter.enter_later(key, terms)),
            },
        };
        self.act_on(decision, &key, head).map_or_else(Ruling::Answer, Ruling::Admit)
    }

    fn rank(&self, head: &mut Head) -> Rank {
        let priority = self.priority.as_ref().map(|priority| priority(head));
        let tenant = self.tenant.as_ref().and_then(|tenant| tenant(head));
        self.limiter.rank_with(priority, tenant.as_ref())
    }

    fn finish(self: &Arc<Self>, key: Key, entry: PendingSlot, mut head: Head) -> Decision<Holding> {
        let policy = Arc::clone(self);
        Box::pin(async move {
            let holding = policy.act_on(entry.await, &key, &mut head)?;
            Ok((head.parts, holding))
        })
    }

    #[inline(always)]
    pub(in crate::layer) fn act_on(
        &self,
        decision: Result<Permit, Refusal>,
        key: &Key,
        head: &mut Head,
    ) -> Result<Holding, Answer> {
        let mut permit = decision.map_err(|refusal| self.responder.refuse(&refusal, key, head))?;
        let mut watch = self.warnings.watch(&head.method, head.is_unrouted);
        let adaptive = self.adaptive.as_ref().filter(|_| permit.is_counted()).cloned();
        if let Some(adaptive) = &adaptive {
            permit.expect_answer();
            if adaptive.yields.take() {
                watch.owe_yield();
            }
        }
        if self.exposes_permit {
            permit = expose(permit, &mut head.parts.extensions);
        }
        Ok(Holding { permit, watch, adaptive })
    }
}

impl fmt::Debug for LayerPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.limiter.fmt(f)
    }
}

impl Pass for Holding {
    const EMPTY: Self = Self { permit: Permit::UNCOUNTED, watch: Watch::NONE, adaptive: None };

    #[inline(always)]
    fn yields(&mut self) -> bool {
        self.watch.take_yield()
    }

    #[inline(always)]
    fn stopwatch(&self) -> Option<Stopwatch<'_>> {
        self.adaptive.as_ref().map(|adaptive| adaptive.yields.stopwatch())
    }

    fn fail(mut self) {
        self.permit.mark(Ending::Ignored);
    }
}

impl Holding {
    /// Given the response's head, it gives that back with the permit for the body to hold.
    #[inline(always)]
    pub(in crate::layer) fn end(self, mut parts: Parts) -> (Parts, Permit) {
        let Self { mut permit, watch, adaptive } = self;
        if let Some(adaptive) = adaptive {
            parts = end_adaptive(mem::replace(&mut permit, Permit::UNCOUNTED), adaptive, parts);
        }
        watch.check_upgrade(parts.status, &permit);
        watch.check_nesting(parts.status);
        (parts, permit)
    }
}

impl HttpPass for Holding {
    #[inline(always)]
    fn finish<B>(self, response: Response<B>) -> Response<ResponseBody<B>> {
        let (parts, body) = response.into_parts();
        let (parts, permit) = self.end(parts);
        Response::from_parts(parts, ResponseBody::holding(body, permit))
    }
}

/// The slot ends here, so that streams and slow readers do not set the limit.
#[inline(never)]
fn end_adaptive(mut permit: Permit, adaptive: Arc<Adaptive>, parts: Parts) -> Parts {
    permit.set_outcome(adaptive.judge.outcome(&parts));
    parts
}
