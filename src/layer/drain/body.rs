use std::{
    fmt,
    future::poll_fn,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Buf;
use http_body::{Body, Frame, SizeHint};
use tokio::{runtime::Handle, sync::Semaphore, task::coop::consume_budget, time::timeout};

#[derive(Clone, Debug)]
pub(super) struct Bounds {
    pub(super) bytes: u64,
    pub(super) time: Duration,
    pub(super) places: Arc<Semaphore>,
}

/// The body of a request that went through a [`DrainLayer`](crate::DrainLayer). If it is dropped
/// before its end, the rest is read and discarded.
pub struct DrainBody<B: Body + Send + Unpin + 'static> {
    /// `None` only while this is dropped.
    body: Option<B>,
    /// `None` once there is nothing left to read.
    bounds: Option<Arc<Bounds>>,
    /// The first poll would make the server ask the client for it.
    awaits_continue: bool,
}

impl<B: Body + Send + Unpin + 'static> DrainBody<B> {
    pub(super) fn new(body: B, bounds: Option<Arc<Bounds>>, awaits_continue: bool) -> Self {
        Self { body: Some(body), bounds, awaits_continue }
    }
}

impl<B: Body + Send + Unpin + 'static> Body for DrainBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        self.awaits_continue = false;
        let Some(body) = &mut self.body else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(body).poll_frame(cx));
        if !matches!(frame, Some(Ok(_))) {
            self.bounds = None;
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(B::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map(B::size_hint).unwrap_or_default()
    }
}

impl<B: Body + Send + Unpin + 'static> Drop for DrainBody<B> {
    fn drop(&mut self) {
        if let Some((body, bounds)) = self.body.take().zip(self.bounds.take())
            && !self.awaits_continue
            && !body.is_end_stream()
        {
            start_draining(body, &bounds);
        }
    }
}

impl<B: Body + Send + Unpin + 'static> fmt::Debug for DrainBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DrainBody").finish_non_exhaustive()
    }
}

/// In a task of its own, so that the response need not wait: a client that reads it can stop
/// sending, and a gRPC stream may have no end.
fn start_draining(body: impl Body + Send + Unpin + 'static, bounds: &Bounds) {
    let Bounds { bytes, time, .. } = *bounds;
    if body.size_hint().lower() > bytes {
        return give_up("max_bytes");
    }
    let Ok(place) = Arc::clone(&bounds.places).try_acquire_owned() else {
        return give_up("max_bodies");
    };
    let Ok(runtime) = Handle::try_current() else { return give_up("no tokio runtime") };
    runtime.spawn(async move {
        let _place = place;
        if timeout(time, discard(body, bytes)).await.is_err() {
            give_up("max_time");
        }
    });
}

async fn discard(mut body: impl Body + Unpin, mut allowed: u64) {
    // A frame without data counts too, or a body could go on for free.
    let length = |frame: Frame<_>| frame.data_ref().map_or(0, Buf::remaining).max(1) as u64;
    while let Some(read) =
        poll_fn(|cx| Pin::new(&mut body).poll_frame(cx)).await.and_then(Result::ok).map(length)
    {
        let Some(left) = allowed.checked_sub(read) else { return give_up("max_bytes") };
        allowed = left;
        consume_budget().await;
    }
}

fn give_up(bound: &str) {
    tracing::debug!(target: "tower_weir", bound, "a request body was not drained");
}
