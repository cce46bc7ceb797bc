//! The peers' algorithms behind a layer that refuses when full. Their own layers read the system's
//! clock, so this one times each request on tokio's, and tells them what their layers would.

use std::{
    cell::{Cell, RefCell},
    convert::Infallible,
    rc::Rc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::future::LocalBoxFuture;
use http::{Response, StatusCode};
use tokio::time::Instant;
use tower::Service;
use tower_acc::Algorithm;
use tower_resilience_adaptive::ConcurrencyAlgorithm;

pub trait Peer {
    fn limit(&self) -> usize;

    /// `status` is `None` for a request that was dropped. `in_flight` includes it.
    fn note(&self, latency: Duration, in_flight: usize, status: Option<StatusCode>);
}

pub struct Acc<A>(pub RefCell<A>);

impl<A: Algorithm> Peer for Acc<A> {
    fn limit(&self) -> usize {
        self.0.borrow().max_concurrency()
    }

    fn note(&self, latency: Duration, in_flight: usize, status: Option<StatusCode>) {
        // Its layer frees the slot first, and takes any response for a success unless told.
        self.0.borrow_mut().update(latency, in_flight - 1, false, status.is_none());
    }
}

pub struct Resilience<A>(pub A);

impl<A: ConcurrencyAlgorithm> Peer for Resilience<A> {
    fn limit(&self) -> usize {
        self.0.limit()
    }

    fn note(&self, latency: Duration, in_flight: usize, status: Option<StatusCode>) {
        match status {
            Some(_) => self.0.record_success_with_load(latency, in_flight),
            None => self.0.record_dropped(),
        }
    }
}

#[derive(Clone)]
pub struct Limited<S> {
    inner: S,
    peer: Rc<dyn Peer>,
    in_flight: Rc<Cell<usize>>,
}

impl<S> Limited<S> {
    pub fn new(inner: S, peer: Rc<dyn Peer>) -> Self {
        Self { inner, peer, in_flight: Rc::default() }
    }
}

struct Slot {
    peer: Rc<dyn Peer>,
    in_flight: Rc<Cell<usize>>,
    started: Instant,
    status: Cell<Option<StatusCode>>,
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.peer.note(self.started.elapsed(), self.in_flight.get(), self.status.get());
        self.in_flight.update(|count| count - 1);
    }
}

impl<S, Request> Service<Request> for Limited<S>
where
    S: Service<Request, Response = Response<()>, Error = Infallible, Future: 'static>,
{
    type Response = Response<()>;
    type Error = Infallible;
    type Future = LocalBoxFuture<'static, Result<Response<()>, Infallible>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        if self.in_flight.get() >= self.peer.limit() {
            let mut refusal = Response::new(());
            *refusal.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
            return Box::pin(async { Ok(refusal) });
        }
        self.in_flight.update(|count| count + 1);
        let (peer, in_flight) = (Rc::clone(&self.peer), Rc::clone(&self.in_flight));
        let slot = Slot { peer, in_flight, started: Instant::now(), status: Cell::new(None) };
        let response = self.inner.call(request);
        Box::pin(async move {
            let slot = slot;
            response.await.inspect(|response| slot.status.set(Some(response.status())))
        })
    }
}
