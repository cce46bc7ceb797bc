use std::convert::Infallible;
use std::{
    cell::{Cell, RefCell},
    pin::Pin,
};

use futures_util::{future::join_all, poll};
use http::{Request, Response};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{ConcurrencyLayer, ConcurrencyLimiter, ManualClock, Permit, Reason, Refusal};

use super::Backend;
use crate::support::{millis, slots, strict_slots};

type Waiting = Pin<Box<dyn Future<Output = Result<Permit, Refusal>>>>;

/// Returns once the waiter has its place. Calls for one key reach a backend in order, so the
/// answer to a later call shows that.
async fn queue_up(limiter: &ConcurrencyLimiter) -> Waiting {
    let own = limiter.clone();
    let mut waiting: Waiting =
        Box::pin(async move { own.acquire_within("k", millis(2_000)).await });
    for _ in 0..3 {
        assert!(poll!(&mut waiting).is_pending());
        let later = limiter.try_acquire("k");
        let polled_meanwhile = async { assert!(poll!(&mut waiting).is_pending()) };
        assert_eq!(tokio::join!(later, polled_meanwhile).0.unwrap_err().reason(), Reason::Busy);
        tokio::time::sleep(millis(1)).await;
    }
    waiting
}

pub async fn thirty_tasks_share_ten_slots(backend: impl Backend, _: ManualClock) {
    let limiter = slots(&backend, "pool", 10);
    let (running, most) = (Cell::new(0), Cell::new(0));
    let task = async |_| {
        let _permit = limiter.acquire("k").await.unwrap();
        running.set(running.get() + 1);
        most.set(most.get().max(running.get()));
        while most.get() < 10 {
            tokio::task::yield_now().await;
        }
        tokio::task::yield_now().await;
        running.set(running.get() - 1);
    };
    join_all((0..30).map(task)).await;
    assert_eq!(most.get(), 10);
    let afterwards = join_all((0..11).map(|_| limiter.try_acquire("k"))).await;
    assert_eq!(afterwards.iter().flatten().count(), 10);
}

pub async fn waiters_enter_in_the_order_they_came(backend: impl Backend, _: ManualClock) {
    let limiter = slots(&backend, "order", 1);
    let permit = limiter.acquire("k").await.unwrap();
    let mut waiters = Vec::new();
    for number in 0..8 {
        waiters.push((number, queue_up(&limiter).await));
    }
    drop(waiters.remove(0));
    drop(waiters.remove(3));
    drop(permit);
    assert!(limiter.try_acquire("k").await.is_err(), "a newcomer does not jump the queue");
    let entered = RefCell::new(Vec::new());
    let enter = async |(number, waiting): (i32, Waiting)| {
        let _permit = waiting.await.unwrap();
        entered.borrow_mut().push(number);
    };
    join_all(waiters.into_iter().rev().map(enter)).await;
    assert_eq!(entered.into_inner(), [1, 2, 3, 5, 6, 7]);
}

pub async fn the_queue_is_bounded_and_a_wait_ends(backend: impl Backend, clock: ManualClock) {
    let limiter = strict_slots(&backend, "bounded", 1).max_waiters(2).build();
    let permit = limiter.acquire("k").await.unwrap();
    let waiters = [queue_up(&limiter).await, queue_up(&limiter).await];
    assert_eq!(limiter.acquire("k").await.unwrap_err().reason(), Reason::TooManyWaiters);
    assert!(limiter.try_acquire("other").await.is_ok());
    clock.advance(millis(2_000));
    for waiter in waiters {
        assert_eq!(waiter.await.unwrap_err().reason(), Reason::Busy);
    }
    drop(permit);
    assert!(limiter.try_acquire("k").await.is_ok());
}

pub async fn limits_change_while_permits_are_out(backend: impl Backend, _: ManualClock) {
    let limiter = slots(&backend, "resize", 1);
    let first = limiter.acquire("k").await.unwrap();
    let waiter = queue_up(&limiter).await;
    assert!(limiter.set_limit_if_absent(2).await.unwrap());
    let second = waiter.await.unwrap();

    let waiter = queue_up(&limiter).await;
    limiter.set_limit_for("k", 3).await.unwrap();
    assert!(!limiter.set_limit_if_absent_for("k", 9).await.unwrap());
    assert_eq!(
        (limiter.limit().await.unwrap(), limiter.limit_for("k").await.unwrap()),
        (2, Some(3))
    );
    let third = waiter.await.unwrap();

    limiter.clear_limit_for("k").await.unwrap();
    limiter.clear_limit().await.unwrap();
    drop((first, second));
    let waiter = queue_up(&limiter).await;
    limiter.set_limit(0).await.unwrap();
    assert_eq!(waiter.await.unwrap_err().reason(), Reason::Closed);
    limiter.set_limit(1).await.unwrap();
    drop(third);
    assert!(limiter.try_acquire("k").await.is_ok());
}

pub async fn a_request_may_bring_its_limit_and_holders_are_counted(
    backend: impl Backend,
    _: ManualClock,
) {
    let pool = slots(&backend, "plans", 1);
    let layer =
        ConcurrencyLayer::new(&pool, |_| Some("k")).limit(|req| req.extensions.get().copied());
    let service =
        layer.layer(service_fn(async |_| Ok::<_, Infallible>(Response::new(String::from("ok")))));
    // A response holds its slot until its body is gone.
    let mut held = Vec::new();
    let mut enters = async |limit: Option<usize>| {
        let mut request = Request::new(());
        limit.map(|limit| request.extensions_mut().insert(limit));
        held.push(service.clone().oneshot(request).await.unwrap());
        held.last().unwrap().status().is_success()
    };
    assert_eq!([enters(None).await, enters(None).await], [true, false]);
    pool.set_limit(2).await.unwrap();
    assert_eq!(
        [enters(Some(1)).await, enters(Some(3)).await, enters(Some(3)).await],
        [false, true, true]
    );
    pool.set_limit_for("k", 4).await.unwrap();
    assert_eq!([enters(Some(0)).await, enters(Some(9)).await], [true, false]);

    assert_eq!((pool.in_use("k").await.unwrap(), pool.in_use("other").await.unwrap()), (4, 0));
    drop(held);
    assert_eq!(pool.in_use("k").await.unwrap(), 0);
}
