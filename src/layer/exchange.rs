//! The way from a request to its response, which all layers share.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll, ready},
};

use http::{Request, Response, request::Parts};
use pin_project_lite::pin_project;
use tower::Service;

use super::{
    body::ResponseBody,
    responder::Answer,
    yields::{Stopwatch, yield_once},
};
use crate::limiter::BoxFuture;

/// What an admitted request carries along to its response.
pub(super) trait Pass: Sized {
    /// Carries nothing.
    const EMPTY: Self;

    /// Whether to yield before the service's future is polled. It is true once at most.
    #[inline]
    fn yields(&mut self) -> bool {
        false
    }

    /// It runs while the service's future is polled.
    #[inline]
    fn stopwatch(&self) -> Option<Stopwatch<'_>> {
        None
    }

    /// The service has given an error in place of a response.
    #[inline]
    fn fail(self) {}
}

pub(super) trait HttpPass: Pass {
    fn finish<B>(self, response: Response<B>) -> Response<ResponseBody<B>>;
}

/// How a request is taken apart while it waits. The decision gets its head. Keeping the rest out of
/// that boxed future spares it, and the service, from having to be `Send`.
pub(super) trait Protocol<Request> {
    type Head;
    type Rest;
    type Refused;

    fn join(head: Self::Head, rest: Self::Rest) -> Request;
}

pub(super) struct Http;

impl<B> Protocol<Request<B>> for Http {
    type Head = Parts;
    type Rest = B;
    type Refused = Answer;

    fn join(parts: Parts, body: B) -> Request<B> {
        Request::from_parts(parts, body)
    }
}

pub(super) type HttpExchange<S, B, P> = Exchange<S, Request<B>, Http, P>;
pub(super) type Decision<P, Head = Parts, Refused = Answer> =
    BoxFuture<'static, Result<(Head, P), Refused>>;

pin_project! {
    #[project = Stage]
    // A tag of its own. Hidden in the inner future, it makes every move of that a piecemeal one.
    #[repr(usize)]
    pub(super) enum Exchange<S, R, K, P>
    where
        S: Service<R>,
        K: Protocol<R>,
    {
        Calling { #[pin] future: S::Future, pass: P },
        Waiting { held: Box<Held<S, R, K, P>> },
        Answered { refused: Option<K::Refused> },
    }
}

/// A request that is held until its limiters have decided and a service is ready for it.
pub(super) struct Held<S, R, K: Protocol<R>, P> {
    service: S,
    rest: Option<K::Rest>,
    decision: Decision<P, K::Head, K::Refused>,
    admitted: Option<(K::Head, P)>,
}

impl<S: Service<R> + Clone, R, K: Protocol<R>, P> Exchange<S, R, K, P> {
    #[inline]
    pub(super) fn calling(future: S::Future, pass: P) -> Self {
        Self::Calling { future, pass }
    }

    pub(super) fn answer(ready: &mut S, refused: K::Refused) -> Self {
        let_readiness_go(ready);
        Self::Answered { refused: Some(refused) }
    }

    pub(super) fn wait(
        ready: &mut S,
        rest: K::Rest,
        decision: Decision<P, K::Head, K::Refused>,
    ) -> Self {
        let_readiness_go(ready);
        let held = Held { service: ready.clone(), rest: Some(rest), decision, admitted: None };
        Self::Waiting { held: Box::new(held) }
    }
}

/// A service that was polled ready may hold a slot that another user could have. Its clone holds
/// none.
fn let_readiness_go<S: Clone>(ready: &mut S) {
    let unready = ready.clone();
    drop(mem::replace(ready, unready));
}

impl<S: Service<R>, R, K: Protocol<R>, P: Pass> Exchange<S, R, K, P> {
    #[inline(always)]
    pub(super) fn poll_with<T>(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        finish: impl FnOnce(P, S::Response) -> T,
        refuse: impl FnOnce(K::Refused) -> T,
    ) -> Poll<Result<T, S::Error>> {
        if !matches!(*self, Self::Calling { .. })
            && let Some(refused) = ready!(self.as_mut().poll_decision(cx))?
        {
            return Poll::Ready(Ok(refuse(refused)));
        }
        let Stage::Calling { future, pass } = self.project() else {
            unreachable!("it was admitted")
        };
        if pass.yields() {
            return yield_once(cx);
        }
        let result = {
            let _timed = pass.stopwatch();
            ready!(future.poll(cx))
        };
        let pass = mem::replace(pass, P::EMPTY);
        Poll::Ready(match result {
            Ok(response) => Ok(finish(pass, response)),
            Err(error) => {
                pass.fail();
                Err(error)
            }
        })
    }

    /// Gives the layer's own answer, or else moves on to calling the service.
    #[inline(never)]
    fn poll_decision(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<K::Refused>, S::Error>> {
        let held = match self.as_mut().project() {
            Stage::Calling { .. } => return Poll::Ready(Ok(None)),
            Stage::Answered { refused } => {
                return Poll::Ready(Ok(Some(refused.take().expect("polled after completion"))));
            }
            Stage::Waiting { held } => held,
        };
        if held.admitted.is_none() {
            match ready!(held.decision.as_mut().poll(cx)) {
                Ok(admitted) => held.admitted = Some(admitted),
                Err(refused) => return Poll::Ready(Ok(Some(refused))),
            }
        }
        let readiness = ready!(held.service.poll_ready(cx));
        let ((head, pass), rest) =
            held.admitted.take().zip(held.rest.take()).expect("polled after completion");
        readiness?;
        let future = held.service.call(K::join(head, rest));
        self.set(Self::Calling { future, pass });
        Poll::Ready(Ok(None))
    }
}
