//! A bare service, and the requests that go through the layers around it.

use std::{
    cell::RefCell,
    convert::Infallible,
    future::{Ready, poll_fn, ready},
    hint::black_box,
    net::SocketAddr,
    rc::Rc,
    task::{Context, Poll},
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

/// One request from each of 256 clients, with an address and a `user-id`.
pub fn requests() -> Vec<Request<Body>> {
    let request = |client: u8| {
        let address = ConnectInfo(SocketAddr::from(([192, 0, 2, client], 40_000)));
        let request = Request::get("/").header("user-id", user(client.into())).extension(address);
        request.body(Body::empty()).expect("a valid request")
    };
    (0..=u8::MAX).map(request).collect()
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
