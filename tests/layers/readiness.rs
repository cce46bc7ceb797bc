//! The layers around services whose readiness is a slot of their own.

use std::{
    convert::Infallible,
    task::{Context, Poll},
};

use axum::{
    body::Body,
    extract::Request,
    response::{IntoResponse, Response},
};
use futures_util::future::{Ready, join_all, ready};
use tokio::time::{sleep, timeout};
use tower::{Layer, Service, ServiceBuilder, ServiceExt, buffer::Buffer, limit::ConcurrencyLimit};
use tower_weir::{ConcurrencyLayer, ConcurrencyLimiter, Rate, RateLimitLayer};

use crate::support::{by_user, empty, from_user, ms, send, to};

async fn slow(_: Request) -> Result<Response, Infallible> {
    sleep(ms(10)).await;
    Ok("ok".into_response())
}

fn one_at_a_time() -> impl Service<Request, Response = Response, Error = Infallible> + Clone {
    ConcurrencyLimit::new(tower::service_fn(slow), 1)
}

/// Alice's request cannot go. Neither it nor the service that took it may hold Bob up.
async fn assert_bob_is_not_delayed<S>(mut service: S)
where
    S: Service<Request, Response: IntoResponse, Error = Infallible> + Clone,
{
    let alice = service.ready().await.unwrap().call(empty(from_user("alice")));
    let mut alice = Box::pin(alice);
    let _ = futures_util::poll!(&mut alice);
    let bob = timeout(ms(1_000), send(&service, from_user("bob"))).await.expect("Bob is held up");
    assert_eq!((bob.status, bob.took), (200, ms(10)));
}

#[tokio::test(start_paused = true)]
async fn a_user_who_waits_or_is_refused_delays_nobody_else() {
    let rate = || RateLimitLayer::new(Rate::per_minute(1), by_user);
    for layer in [rate(), rate().wait()] {
        let service = layer.layer(one_at_a_time());
        assert_eq!(send(&service, from_user("alice")).await.status, 200);
        assert_bob_is_not_delayed(service).await;
    }

    let slots = ConcurrencyLimiter::new("export", 1);
    let _held = slots.acquire("alice").await.unwrap();
    let concurrency = ConcurrencyLayer::new(slots, by_user);
    for layer in [concurrency.clone(), concurrency.wait()] {
        assert_bob_is_not_delayed(layer.layer(one_at_a_time())).await;
    }
}

async fn assert_all_are_served<S>(inner: S)
where
    S: Service<Request, Response = Response, Error: std::fmt::Debug> + Clone,
{
    let service = ServiceBuilder::new()
        .layer(RateLimitLayer::global(Rate::per_second(200).burst(3)).wait())
        .layer(ConcurrencyLayer::global(2).wait())
        .service(inner);
    let answers = timeout(ms(60_000), join_all((0..20).map(|_| send(&service, to("/"))))).await;
    assert!(answers.expect("a deadlock").iter().all(|answer| answer.body == "ok"));
}

#[tokio::test(start_paused = true)]
async fn an_inner_service_is_always_readied_before_it_is_called() {
    assert_all_are_served(one_at_a_time()).await;
    assert_all_are_served(Buffer::new(tower::service_fn(slow), 1)).await;
}

/// Fails when it is called, and a clone of it fails already when it is readied.
struct Failing {
    generation: u8,
}

impl Clone for Failing {
    fn clone(&self) -> Self {
        Self { generation: self.generation + 1 }
    }
}

impl Service<Request> for Failing {
    type Response = Response<Body>;
    type Error = &'static str;
    type Future = Ready<Result<Response, &'static str>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), &'static str>> {
        Poll::Ready(if self.generation == 0 { Ok(()) } else { Err("not ready") })
    }

    fn call(&mut self, _: Request) -> Self::Future {
        ready(Err("failed"))
    }
}

#[tokio::test(start_paused = true)]
async fn the_inner_services_errors_pass_through_in_their_own_type_and_free_the_slot() {
    let layers = ServiceBuilder::new()
        .layer(ConcurrencyLayer::global(1))
        .layer(RateLimitLayer::global(Rate::per_second(1)).wait());
    let call = |generation| layers.service(Failing { generation }).oneshot(empty(to("/")));
    assert_eq!(call(1).await.unwrap_err(), "not ready");
    assert_eq!(call(0).await.unwrap_err(), "failed");
    // This one waits for its turn, and then readies a clone.
    assert_eq!(call(0).await.unwrap_err(), "not ready");
    assert_eq!(call(0).await.unwrap_err(), "not ready");
}
