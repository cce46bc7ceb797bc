//! Clients that hang up while their request runs or waits.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use axum::{
    Extension, Router,
    extract::Request,
    middleware::{Next, from_fn},
    routing::any,
};
use tokio::{io::AsyncWriteExt, sync::Semaphore, task::spawn_blocking, time::Instant};
use tower_weir::{ConcurrencyLayer, ConcurrencyLimiter, Key, SharedPermit};

use crate::{
    support::{begin, serve, status},
    waiting::eventually,
};

/// Also gives a count of the requests that the server has neither answered nor dropped.
fn counted(app: Router) -> (Router, impl Fn() -> usize) {
    let token = Arc::new(());
    let weak = Arc::downgrade(&token);
    let count = move |request: Request, next: Next| {
        let held = weak.upgrade();
        async move { (next.run(request).await, held).0 }
    };
    (app.layer(from_fn(count)), move || Arc::strong_count(&token) - 1)
}

#[tokio::test]
async fn a_blocking_job_keeps_its_slot_when_its_client_hangs_up() {
    let (jobs, gate) = (Arc::new(AtomicUsize::new(0)), Arc::new(Semaphore::new(0)));
    let handler = {
        let (jobs, gate) = (Arc::clone(&jobs), Arc::clone(&gate));
        async move |Extension(permit): Extension<SharedPermit>| {
            let job = spawn_blocking(move || {
                let _permit = permit;
                jobs.fetch_add(1, SeqCst);
                let wait = tokio::time::timeout(Duration::from_secs(60), gate.acquire());
                drop(tokio::runtime::Handle::current().block_on(wait));
            });
            job.await.unwrap();
        }
    };
    let limit = ConcurrencyLayer::global(1).expose_permit();
    let (app, in_progress) = counted(Router::new().route("/", any(handler)).layer(limit));
    let server = serve(app).await;

    let first = begin(server, "GET /", "").await;
    eventually("the job runs", async || jobs.load(SeqCst) == 1).await;
    drop(first);
    eventually("the request is dropped", async || in_progress() == 0).await;
    for _ in 0..2 {
        assert_eq!(status(&mut begin(server, "GET /", "").await).await, 503);
    }
    gate.close();
    eventually("the slot is free", async || {
        status(&mut begin(server, "GET /", "").await).await == 200
    })
    .await;
    assert_eq!(jobs.load(SeqCst), 2);
}

/// hyper reads no further than the start of a body that nobody asks for, so it cannot see the end
/// of the connection behind it.
#[tokio::test]
async fn a_waiter_with_a_large_body_that_hangs_up_keeps_its_place_until_its_longest_wait() {
    for (length, longest) in [(100, Duration::MAX), (48 << 10, Duration::from_millis(700))] {
        let slots = ConcurrencyLimiter::new("uploads", 1);
        let _taken = slots.acquire(Key::SHARED).await.unwrap();
        let limit = ConcurrencyLayer::global(slots).wait_up_to(longest);
        let (app, in_progress) = counted(Router::new().route("/", any(async || ())).layer(limit));
        let (server, started) = (serve(app).await, Instant::now());

        let mut client = begin(server, "POST /", &format!("content-length: {length}\r\n")).await;
        client.write_all(&vec![0; length]).await.unwrap();
        eventually("the request waits", async || in_progress() == 1).await;
        drop(client);
        eventually("the request is gone", async || in_progress() == 0).await;
        assert!(longest == Duration::MAX || started.elapsed() >= longest);
    }
}
