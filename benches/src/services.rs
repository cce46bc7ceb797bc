//! A bare service, and the requests that go through the layers around it.

use std::{
    cell::RefCell,
    convert::Infallible,
    future::{Ready, poll_fn, ready},
    hint::black_box,
    net::{Ipv4Addr, SocketAddr},
    pin::pin,
    rc::Rc,
    task::{Context, Poll, Waker},
};

use axum::{body::Body, extract::ConnectInfo};
use http::{Request, Response, StatusCode};
use tower::Service;

use crate::{at_once, user};

/// Answers 200 with no body. It drops each request, or keeps it to be sent again: freeing one takes
/// longer than a layer does, and varies by more.
#[derive(Clone, Debug, Default)]
pub struct Bare {
    /// Where requests are kept.
    pub kept: Option<Rc<RefCell<Vec<Request<Body>>>>>,
}

impl Service<Request<Body>> for Bare {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Ready<Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        if let Some(kept) = &self.kept {
            kept.borrow_mut().push(request);
        }
        ready(Ok(Response::new(Body::empty())))
    }
}

/// Polls the futures of what it wraps a second time, as a runtime would after a yield.
#[derive(Clone, Debug)]
pub struct PastAYield<S>(pub S);

impl<S: Service<Request<Body>>> Service<Request<Body>> for PastAYield<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = Ready<Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let mut future = pin!(self.0.call(request));
        ready(match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(result) => result,
            Poll::Pending => at_once(future),
        })
    }
}

/// The peer of every request that comes [`through_proxy`].
pub const PROXY: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

fn address(client: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 0).to_bits() + client)
}

fn set_sender(request: &mut Request<Body>, peer: Ipv4Addr, header: &'static str, value: String) {
    request.extensions_mut().insert(ConnectInfo(SocketAddr::from((peer, 40_000))));
    request.headers_mut().insert(header, value.parse().expect("a header value"));
}

/// Makes `request` come from the address of `client`, with its `user-id`.
pub fn direct(request: &mut Request<Body>, client: u32) {
    set_sender(request, address(client), "user-id", user(client as usize));
}

/// Makes `request` come from a proxy, with the address of `client` in `X-Forwarded-For`.
pub fn through_proxy(request: &mut Request<Body>, client: u32) {
    set_sender(request, PROXY, "x-forwarded-for", address(client).to_string());
}

/// One [`direct`] request from each of 256 clients.
pub fn requests() -> Vec<Request<Body>> {
    let request = |client| {
        let mut request = Request::new(Body::empty());
        direct(&mut request, client);
        request
    };
    (0..256).map(request).collect()
}

/// Sends each request, and checks that it gets `status`.
#[inline(never)]
pub fn serve<S, B>(service: &mut S, requests: &mut Vec<Request<Body>>, status: StatusCode)
where
    S: Service<Request<Body>, Response = Response<B>, Error = Infallible>,
{
    for request in requests.drain(..) {
        let Ok(()) = at_once(poll_fn(|cx| service.poll_ready(cx)));
        let Ok(response) = at_once(service.call(request));
        assert_eq!(black_box(&response).status(), status);
    }
}
