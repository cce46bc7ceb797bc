//! A rate layer and concurrency layers as one, where each request meets only the rules that were chosen
//! for it. It acts as if they were stacked, with the rates outermost.

use std::{
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use http::{Request, Response};
use pin_project_lite::pin_project;
use smallvec::SmallVec;
use tower::Service;

pub(crate) use super::rate::policy::Chosen;
use super::{
    body::ResponseBody,
    concurrency::{
        ConcurrencyLayer,
        policy::{self as slots, Holding, PendingSlot},
        shared_permit::expose,
    },
    exchange::{Decision, Exchange, HttpExchange, Pass},
    head::Head,
    rate::{RateLimitLayer, notes::Notes, policy::LayerPolicy as RatePolicy, ruling as rates},
    responder::Answer,
    yields::Stopwatch,
};
use crate::{
    key::Key,
    limiter::{concurrency::Permit, rate::PendingRequest},
};

/// The rules of the rate layer have the first positions, and the concurrency layers those after them.
pub(crate) struct Stack {
    rates: Arc<RatePolicy>,
    slots: Vec<Arc<slots::LayerPolicy>>,
    exposes_permit: bool,
}

/// Where a request stands once all is done that needs no wait.
pub(crate) struct Ruling(Step);

enum Step {
    /// With no slot. Apart, so that the room for slots is not copied about.
    Pass(Notes),
    Admit(Passes),
    Answer(Answer),
    Later(Box<Waiting>),
}

struct Waiting {
    stack: Arc<Stack>,
    /// The positions of the slots that come after this wait.
    slots_left: Chosen,
    wait: Wait,
}

enum Wait {
    ForRates(Chosen, Box<PendingRequest<'static>>),
    ForSlot(u32, Key, PendingSlot, Box<Passes>),
}

/// What an admitted request carries to its response.
struct Passes {
    notes: Notes,
    holdings: Option<SmallVec<[Holding; 3]>>,
}

impl Stack {
    pub(crate) fn new(
        rates: RateLimitLayer,
        slots: Vec<ConcurrencyLayer>,
        exposes_permit: bool,
    ) -> Self {
        Self {
            rates: rates.0,
            slots: slots.into_iter().map(|layer| layer.0).collect(),
            exposes_permit,
        }
    }

    /// The positions that are `chosen` are in order.
    #[inline(always)]
    pub(crate) fn rule_on(self: &Arc<Self>, chosen: &[u32], head: &mut Head) -> Ruling {
        let (rates, slots) =
            chosen.split_at(chosen.partition_point(|it| (*it as usize) < self.rates.rules.len()));
        // So that a handler finds one whatever the rules are.
        if self.exposes_permit {
            drop(expose(Permit::UNCOUNTED, &mut head.parts.extensions));
        }
        Ruling(match self.rates.rule_on_chosen(rates, head) {
            rates::Ruling::Admit(extras) if slots.is_empty() => {
                Step::Pass(self.rates.notes(extras, head))
            }
            rates::Ruling::Admit(extras) => {
                self.take_slots(self.rates.notes(extras, head).into(), slots, head)
            }
            rates::Ruling::Answer(answer) => Step::Answer(answer),
            rates::Ruling::Later(pending) => {
                self.later(Wait::ForRates(rates.into(), pending), slots)
            }
        })
    }

    fn slot_at(&self, position: u32) -> &slots::LayerPolicy {
        &self.slots[position as usize - self.rates.rules.len()]
    }

    #[inline(never)]
    fn take_slots(
        self: &Arc<Self>,
        mut passes: Passes,
        mut chosen: &[u32],
        head: &mut Head,
    ) -> Step {
        while let Some(&position) = chosen.split_off_first() {
            match self.slot_at(position).rule_on(head) {
                slots::Ruling::Admit(holding) => {
                    passes.holdings.get_or_insert_default().push(holding)
                }
                slots::Ruling::Answer(answer) => return Step::Answer(passes.turn_away(answer)),
                slots::Ruling::Later(key, entry) => {
                    return self.later(Wait::ForSlot(position, key, entry, passes.into()), chosen);
                }
            }
        }
        Step::Admit(passes)
    }

    fn later(self: &Arc<Self>, wait: Wait, slots_left: &[u32]) -> Step {
        Step::Later(Box::new(Waiting {
            stack: Arc::clone(self),
            slots_left: slots_left.into(),
            wait,
        }))
    }
}

impl Ruling {
    #[inline(always)]
    pub(crate) fn carry_out<S: Service<Request<B>> + Clone, B>(
        self,
        inner: &mut S,
        head: Head,
        body: B,
    ) -> LimitsFuture<S, B> {
        let exchange = match self.0 {
            Step::Pass(notes) => {
                Exchange::calling(inner.call(Request::from_parts(head.parts, body)), notes.into())
            }
            Step::Admit(passes) => {
                Exchange::calling(inner.call(Request::from_parts(head.parts, body)), passes)
            }
            Step::Answer(answer) => Exchange::answer(inner, answer),
            Step::Later(waiting) => Exchange::wait(inner, body, waiting.finish(head)),
        };
        LimitsFuture { exchange }
    }
}

impl Waiting {
    fn finish(mut self: Box<Self>, mut head: Head) -> Decision<Passes> {
        Box::pin(async move {
            loop {
                let Self { stack, slots_left, wait } = *self;
                let passes = match wait {
                    Wait::ForRates(chosen, mut pending) => {
                        let decision = pending.finish().await;
                        let notes =
                            stack.rates.act_on(decision, &chosen, &pending.claims, &mut head)?;
                        notes.into()
                    }
                    Wait::ForSlot(position, key, entry, mut passes) => {
                        match stack.slot_at(position).act_on(entry.await, &key, &mut head) {
                            Ok(holding) => passes.holdings.get_or_insert_default().push(holding),
                            Err(answer) => return Err(passes.turn_away(answer)),
                        }
                        *passes
                    }
                };
                match stack.take_slots(passes, &slots_left, &mut head) {
                    Step::Pass(notes) => return Ok((head.parts, notes.into())),
                    Step::Admit(passes) => return Ok((head.parts, passes)),
                    Step::Answer(answer) => return Err(answer),
                    Step::Later(next) => self = next,
                }
            }
        })
    }
}

impl From<Notes> for Passes {
    #[inline(always)]
    fn from(notes: Notes) -> Self {
        Self { notes, holdings: None }
    }
}

impl Passes {
    /// For the `answer` of a slot, after the rates have let the request through.
    fn turn_away(self, mut answer: Answer) -> Answer {
        self.holdings.into_iter().flatten().for_each(Pass::fail);
        *answer = self.notes.apply(*answer);
        answer
    }

    /// A body holds one permit, so two of them hold two with no allocation.
    #[inline(always)]
    fn finish<B>(self, response: Response<B>) -> Response<ResponseBody<ResponseBody<B>>> {
        let Some(holdings) = self.holdings else {
            return self
                .notes
                .apply(response)
                .map(|it| ResponseBody::plain(ResponseBody::plain(it)));
        };
        let ((mut parts, body), mut first, mut others) =
            (response.into_parts(), Permit::UNCOUNTED, Permit::UNCOUNTED);
        for holding in holdings {
            let permit;
            (parts, permit) = holding.end(parts);
            match (permit.is_counted(), first.is_counted(), others.is_counted()) {
                (false, ..) => {}
                (_, false, _) => first = permit,
                (.., false) => others = permit,
                _ => others = others.and(permit),
            }
        }
        let body = ResponseBody::holding(ResponseBody::holding(body, others), first);
        self.notes.apply(Response::from_parts(parts, body))
    }
}

impl Pass for Passes {
    const EMPTY: Self = Self { notes: Notes::EMPTY, holdings: None };

    #[inline(always)]
    fn yields(&mut self) -> bool {
        self.holdings.as_mut().is_some_and(|holdings| holdings.iter_mut().any(Pass::yields))
    }

    #[inline(always)]
    fn stopwatch(&self) -> Option<Stopwatch<'_>> {
        self.holdings.as_ref()?.iter().find_map(Pass::stopwatch)
    }

    fn fail(self) {
        self.holdings.into_iter().flatten().for_each(Pass::fail);
    }
}

pin_project! {
    /// The response of a [`LimitsService`](crate::config::LimitsService). Dropping it frees the request's
    /// slots, and gives up its wait.
    #[must_use = "futures do nothing unless polled"]
    pub struct LimitsFuture<S, B>
    where
        S: Service<Request<B>>,
    {
        #[pin]
        exchange: HttpExchange<S, B, Passes>,
    }
}

impl<S, B, Inner> Future for LimitsFuture<S, B>
where
    S: Service<Request<B>, Response = Response<Inner>>,
{
    type Output = Result<Response<ResponseBody<ResponseBody<Inner>>>, S::Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let own = |answer: Answer| answer.map(ResponseBody::own);
        self.project().exchange.poll_with(cx, Passes::finish, own)
    }
}

impl<S: Service<Request<B>>, B> fmt::Debug for LimitsFuture<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LimitsFuture").finish_non_exhaustive()
    }
}
