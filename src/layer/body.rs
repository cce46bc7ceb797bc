//! The body of a response that went through a layer.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;
use tower::BoxError;

use crate::limiter::concurrency::Permit;

pin_project! {
    /// The inner service's body, which holds the request's permit until it ends or is dropped, or
    /// else a refusal's.
    pub struct ResponseBody<B> {
        #[pin]
        kind: Kind<B>,
    }
}

pin_project! {
    #[project = KindProjection]
    enum Kind<B> {
        Inner { #[pin] body: B, permit: Permit },
        Own { body: OwnBody },
    }
}

/// A body that the layer made.
pub(super) enum OwnBody {
    Whole(Bytes),
    Custom(Pin<Box<dyn Body<Data = Bytes, Error = BoxError> + Send>>),
}

impl OwnBody {
    pub(super) fn custom<B>(body: B) -> Self
    where
        B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        Self::Custom(Box::pin(ResponseBody::inner(body, Permit::UNCOUNTED)))
    }
}

impl<B> ResponseBody<B> {
    #[inline]
    pub(super) fn inner(body: B, permit: Permit) -> Self {
        Self { kind: Kind::Inner { body, permit } }
    }

    pub(super) fn own(body: OwnBody) -> Self {
        Self { kind: Kind::Own { body } }
    }
}

impl<B> Body for ResponseBody<B>
where
    B: Body<Data = Bytes, Error: Into<BoxError>>,
{
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.project().kind.project() {
            KindProjection::Inner { mut body, permit } => {
                let frame = ready!(body.as_mut().poll_frame(cx));
                if !matches!(frame, Some(Ok(_))) || body.is_end_stream() {
                    *permit = Permit::UNCOUNTED;
                }
                Poll::Ready(frame.map(|frame| frame.map_err(Into::into)))
            }
            KindProjection::Own { body: OwnBody::Whole(bytes) } => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))))
            }
            KindProjection::Own { body: OwnBody::Custom(body) } => body.as_mut().poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.kind {
            Kind::Inner { body, .. } => body.is_end_stream(),
            Kind::Own { body: OwnBody::Whole(bytes) } => bytes.is_empty(),
            Kind::Own { body: OwnBody::Custom(body) } => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.kind {
            Kind::Inner { body, .. } => body.size_hint(),
            Kind::Own { body: OwnBody::Whole(bytes) } => SizeHint::with_exact(bytes.len() as u64),
            Kind::Own { body: OwnBody::Custom(body) } => body.size_hint(),
        }
    }
}

/// An empty body, which middleware further out may need for responses of its own.
impl<B> Default for ResponseBody<B> {
    fn default() -> Self {
        Self::own(OwnBody::Whole(Bytes::new()))
    }
}

impl<B> fmt::Debug for ResponseBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseBody").finish_non_exhaustive()
    }
}
