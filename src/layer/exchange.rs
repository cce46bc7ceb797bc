//! The way from an HTTP request to its response, which both layers share.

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
    held::{Held, Release, let_readiness_go},
    responder::Answer,
    yields::{Stopwatch, yield_once},
};
use crate::limiter::BoxFuture;

/// What an admitted request carries along to its response.
pub(super) trait Pass: Sized {
    /// Carries nothing.
    const EMPTY: Self;

    /// Whether to yield before the service's future is polled. It is true once at most.
    #[inline(always)]
    fn yields(&mut self) -> bool {
        false
    }

    /// It runs while the service's future is polled.
    #[inline(always)]
    fn stopwatch(&self) -> Option<Stopwatch<'_>> {
        None
    }

    /// The service has given an error in place of a response.
    #[inline(always)]
    fn fail(self) {}

    fn finish<B>(self, response: Response<B>) -> Response<ResponseBody<B>>;
}

pub(super) type Decision<P> = BoxFuture<'static, Result<(Parts, P), Answer>>;

pin_project! {
    #[project = Stage]
    // A tag of its own. Hidden in the inner future, it makes every move of that a piecemeal one.
    #[repr(usize)]
    pub(super) enum Exchange<S, B, P>
    where
        S: Service<Request<B>>,
    {
        Calling { #[pin] future: S::Future, pass: P },
        Waiting { held: Box<Held<S, B, (Parts, P), Answer>> },
        Answered { response: Option<Answer> },
    }
}

impl<S: Service<Request<B>> + Clone, B, P> Exchange<S, B, P> {
    #[inline(always)]
    pub(super) fn calling(future: S::Future, pass: P) -> Self {
        Self::Calling { future, pass }
    }

    pub(super) fn answer(ready: &mut S, response: Answer) -> Self {
        let_readiness_go(ready);
        Self::Answered { response: Some(response) }
    }

    pub(super) fn wait(ready: &mut S, body: B, decision: Decision<P>) -> Self {
        Self::Waiting { held: Held::new(ready, body, decision) }
    }
}

impl<S, B, P: Pass, Inner> Future for Exchange<S, B, P>
where
    S: Service<Request<B>, Response = Response<Inner>>,
{
    type Output = Result<Response<ResponseBody<Inner>>, S::Error>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if !matches!(*self, Self::Calling { .. })
            && let Some(answer) = ready!(self.as_mut().poll_decision(cx))?
        {
            return Poll::Ready(Ok(answer.map(ResponseBody::own)));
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
            Ok(response) => Ok(pass.finish(response)),
            Err(error) => {
                pass.fail();
                Err(error)
            }
        })
    }
}

impl<S: Service<Request<B>>, B, P> Exchange<S, B, P> {
    /// Gives the layer's own answer, or else moves on to calling the service.
    #[inline(never)]
    fn poll_decision(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Answer>, S::Error>> {
        let answer = match self.as_mut().project() {
            Stage::Calling { .. } => None,
            Stage::Answered { response } => Some(response.take().expect("polled after completion")),
            Stage::Waiting { held } => match ready!(held.poll::<Request<B>>(cx))? {
                Release::Call(service, body, (parts, pass)) => {
                    let future = service.call(Request::from_parts(parts, body));
                    self.set(Self::Calling { future, pass });
                    None
                }
                Release::Refuse(answer) => Some(answer),
            },
        };
        Poll::Ready(Ok(answer))
    }
}
