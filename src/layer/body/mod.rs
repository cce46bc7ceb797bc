//! The body of a response that went through a layer.

mod hold;

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;
use tower::BoxError;

use self::hold::Hold;
use crate::limiter::concurrency::Permit;

pin_project! {
    /// The inner service's body, which holds the request's permit until it ends or is dropped, or
    /// else a refusal's. While it holds a permit, it hands a large frame over in slices.
    pub struct ResponseBody<B> {
        #[pin]
        kind: Kind<B>,
    }
}

pin_project! {
    #[project = KindProjection]
    enum Kind<B> {
        Plain { #[pin] body: B },
        Holding { #[pin] body: B, hold: Hold },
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
        Self::Custom(Box::pin(ResponseBody::plain(body)))
    }
}

impl<B> ResponseBody<B> {
    #[inline]
    pub(super) fn plain(body: B) -> Self {
        Self { kind: Kind::Plain { body } }
    }

    #[inline]
    pub(super) fn holding(body: B, permit: Permit) -> Self {
        Self { kind: Kind::Holding { body, hold: Hold::Permit(permit) } }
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
            KindProjection::Plain { body } => body.poll_frame(cx).map_err(Into::into),
            KindProjection::Holding { mut body, hold } => {
                let frame = match hold.next_slice() {
                    Some(slice) => Some(Ok(Frame::data(slice))),
                    None => ready!(body.as_mut().poll_frame(cx))
                        .map(|frame| Ok(frame?.map_data(|data| hold.first_slice(data)))),
                };
                if !matches!(frame, Some(Ok(_))) || (hold.unsent() == 0 && body.is_end_stream()) {
                    *hold = Hold::NOTHING;
                }
                Poll::Ready(frame.map(|frame| frame.map_err(B::Error::into)))
            }
            KindProjection::Own { body: OwnBody::Whole(bytes) } => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))))
            }
            KindProjection::Own { body: OwnBody::Custom(body) } => body.as_mut().poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.kind {
            Kind::Plain { body } => body.is_end_stream(),
            Kind::Holding { body, hold } => hold.unsent() == 0 && body.is_end_stream(),
            Kind::Own { body: OwnBody::Whole(bytes) } => bytes.is_empty(),
            Kind::Own { body: OwnBody::Custom(body) } => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.kind {
            Kind::Plain { body } => body.size_hint(),
            Kind::Holding { body, hold } => {
                let (inner, unsent, mut hint) =
                    (body.size_hint(), hold.unsent() as u64, SizeHint::new());
                hint.set_lower(inner.lower().saturating_add(unsent));
                if let Some(upper) = inner.upper() {
                    hint.set_upper(upper.saturating_add(unsent));
                }
                hint
            }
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
