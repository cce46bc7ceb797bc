//! The way from an HTTP request to its response, which both layers share.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use http::{Request, Response, request::Parts};
use pin_project_lite::pin_project;
use tower::Service;

use super::{
    body::{OwnBody, ResponseBody},
    held::{Held, Release, let_readiness_go},
};
use crate::limiter::BoxFuture;

/// What an admitted request carries along to its response.
pub(super) trait Pass {
    fn finish<B>(self, response: Response<B>) -> Response<ResponseBody<B>>;
}

pub(super) type Decision<P> = BoxFuture<Result<(Parts, P), Response<OwnBody>>>;

pin_project! {
    #[project = Stage]
    pub(super) enum Exchange<S, B, P>
    where
        S: Service<Request<B>>,
    {
        Calling { #[pin] future: S::Future, pass: Option<P> },
        Waiting { held: Box<Held<S, B, (Parts, P), Response<OwnBody>>> },
        Answered { response: Option<Response<OwnBody>> },
    }
}

impl<S: Service<Request<B>> + Clone, B, P> Exchange<S, B, P> {
    #[inline(always)]
    pub(super) fn call(ready: &mut S, parts: Parts, body: B, pass: P) -> Self {
        Self::Calling { future: ready.call(Request::from_parts(parts, body)), pass: Some(pass) }
    }

    pub(super) fn answer(ready: &mut S, response: Response<OwnBody>) -> Self {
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
        const DONE: &str = "polled after completion";
        loop {
            let next = match self.as_mut().project() {
                Stage::Calling { future, pass } => {
                    let result = ready!(future.poll(cx));
                    let pass = pass.take().expect(DONE);
                    return Poll::Ready(result.map(|response| pass.finish(response)));
                }
                Stage::Answered { response } => {
                    return Poll::Ready(Ok(response.take().expect(DONE).map(ResponseBody::own)));
                }
                Stage::Waiting { held } => match ready!(held.poll::<Request<B>>(cx))? {
                    Release::Call(service, body, (parts, pass)) => Self::Calling {
                        future: service.call(Request::from_parts(parts, body)),
                        pass: Some(pass),
                    },
                    Release::Refuse(response) => Self::Answered { response: Some(response) },
                },
            };
            self.set(next);
        }
    }
}

/// Declares a layer's public future, which hides an [`Exchange`].
macro_rules! response_future {
    ($(#[$doc:meta])* $name:ident, $pass:ty) => {
        pin_project_lite::pin_project! {
            $(#[$doc])*
            #[must_use = "futures do nothing unless polled"]
            pub struct $name<S, B>
            where
                S: tower::Service<http::Request<B>>,
            {
                #[pin]
                exchange: $crate::layer::exchange::Exchange<S, B, $pass>,
            }
        }

        impl<S, B, Inner> Future for $name<S, B>
        where
            S: tower::Service<http::Request<B>, Response = http::Response<Inner>>,
        {
            type Output = Result<http::Response<$crate::layer::body::ResponseBody<Inner>>, S::Error>;

            #[inline]
            fn poll(
                self: std::pin::Pin<&mut Self>,
                cx: &mut std::task::Context<'_>,
            ) -> std::task::Poll<Self::Output> {
                self.project().exchange.poll(cx)
            }
        }

        impl<S: tower::Service<http::Request<B>>, B> std::fmt::Debug for $name<S, B> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    };
}

pub(super) use response_future;
