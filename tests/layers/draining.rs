//! What `DrainLayer` reads of a request's body, and where it stops.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{
    Router,
    body::{Body, Bytes},
    http::{Version, request::Builder},
    routing::post,
};
use futures_util::{FutureExt, Stream, StreamExt, stream};
use http_body_util::BodyExt;
use tokio::time::{Instant, sleep};
use tower::ServiceExt;
use tower_weir::{ConcurrencyLayer, DrainLayer, Rate, RateLimitLayer};

use crate::support::{Log, ms, to};

const KIB: usize = 1 << 10;

/// How much of a body was read, and whether it is still held.
struct Upload(Arc<AtomicUsize>);

impl Upload {
    fn of(chunks: impl Stream<Item = io::Result<usize>> + Send + 'static) -> (Self, Body) {
        let read = Arc::new(AtomicUsize::new(0));
        let counter = Arc::clone(&read);
        let count = move |length| {
            counter.fetch_add(length, Relaxed);
            Bytes::from(vec![0; length])
        };
        (Self(read), Body::from_stream(chunks.map(move |chunk| chunk.map(&count))))
    }

    /// A KiB every `gap`.
    fn paced(kib: usize, gap: Duration) -> (Self, Body) {
        Self::of(stream::iter(0..kib).then(move |_| sleep(gap).map(|()| Ok(KIB))))
    }

    fn state(&self) -> (usize, bool) {
        (self.0.load(Relaxed) / KIB, Arc::strong_count(&self.0) > 1)
    }
}

fn app(drain: DrainLayer) -> Router {
    let read_one = async |mut body: Body| drop(body.frame().await);
    Router::new()
        .route("/refused", post(async || ()).layer(RateLimitLayer::global(Rate::per_day(0))))
        .route("/busy", post(async || ()).layer(ConcurrencyLayer::global(0)))
        .route("/ignored", post(async || ()))
        .route("/begun", post(read_one))
        .route("/read", post(async |file: Bytes| file.len().to_string()))
        .layer(drain)
}

async fn post_to(app: &Router, request: Builder, body: Body) -> u16 {
    let request = request.method("POST").body(body).unwrap();
    app.clone().oneshot(request).await.unwrap().status().as_u16()
}

async fn refused(app: &Router, (upload, body): (Upload, Body)) -> Upload {
    let started = Instant::now();
    assert_eq!(post_to(app, to("/refused"), body).await, 429);
    assert_eq!(started.elapsed(), ms(0), "the answer waited for the body");
    upload
}

#[tokio::test(start_paused = true)]
async fn whatever_is_left_of_a_body_is_read_to_its_end() {
    let (app, log) = (app(DrainLayer::new()), Log::start());
    for (path, status) in [
        ("/refused", 429),
        ("/busy", 503),
        ("/ignored", 200),
        ("/begun", 200),
        ("/read", 200),
        ("/nowhere", 404),
    ] {
        let (upload, body) = Upload::paced(100, ms(1));
        assert_eq!(post_to(&app, to(path), body).await, status);
        sleep(ms(101)).await;
        assert_eq!(upload.state(), (100, false), "{path}");
    }
    assert!(!log.take().iter().any(|line| line.contains("not drained")));
}

#[tokio::test(start_paused = true)]
async fn a_body_that_never_ends_is_cut_off_at_the_bound_in_time() {
    for (drain, longest) in [(DrainLayer::new(), 5_000), (DrainLayer::new().max_time(ms(300)), 300)]
    {
        let (app, log) = (app(drain), Log::start());
        let trickle = refused(&app, Upload::paced(usize::MAX, ms(70))).await;
        let silent = refused(&app, Upload::of(stream::pending())).await;
        sleep(ms(longest - 1)).await;
        assert_eq!([trickle.state().1, silent.state().1], [true; 2]);
        sleep(ms(2)).await;
        assert_eq!([trickle.state(), silent.state()], [(longest as usize / 70, false), (0, false)]);
        assert_eq!(log.take().iter().filter(|line| line.contains("max_time")).count(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_that_never_ends_is_cut_off_at_the_bound_in_bytes() {
    let endless = |length| Upload::of(stream::repeat_with(move || Ok(length)));
    for (drain, chunk, read) in [
        (DrainLayer::new(), 64 * KIB, 16 * KIB + 64),
        (DrainLayer::new().max_bytes(10 << 10), KIB, 11),
        (DrainLayer::new().max_bytes(10 << 10), 0, 0),
    ] {
        let upload = refused(&app(drain), endless(chunk)).await;
        sleep(ms(1)).await;
        assert_eq!(upload.state(), (read, false));
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_that_is_known_to_be_too_long_is_not_begun() {
    let app = app(DrainLayer::new().max_bytes(KIB as u64));
    for (length, is_drained) in [(KIB, true), (KIB + 1, false)] {
        let file: Arc<[u8]> = vec![0; length].into();
        assert_eq!(
            post_to(&app, to("/refused"), Bytes::from_owner(Arc::clone(&file)).into()).await,
            429
        );
        assert_eq!(Arc::strong_count(&file) > 1, is_drained, "{length}");
    }
}

#[tokio::test(start_paused = true)]
async fn only_so_many_bodies_are_drained_at_once_over_all_routes() {
    for (drain, most) in [(DrainLayer::new(), 1_000), (DrainLayer::new().max_bodies(2), 2)] {
        let app = app(drain);
        for _ in 0..2 {
            let mut uploads = Vec::new();
            for path in ["/refused", "/ignored"].into_iter().cycle().take(most + 2) {
                let (upload, body) = Upload::paced(1, ms(100));
                post_to(&app, to(path), body).await;
                uploads.push(upload);
            }
            sleep(ms(101)).await;
            let states: Vec<_> = uploads.iter().map(Upload::state).collect();
            assert_eq!(states, [vec![(1, false); most], vec![(0, false); 2]].concat());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_that_waits_to_be_asked_for_is_drained_only_once_the_handler_has_asked() {
    let app = app(DrainLayer::new());
    for (request, read) in [
        (to("/refused").header("expect", "100-continue"), 0),
        (to("/refused").header("expect", "other, 100-Continue"), 0),
        (to("/refused").header("expect", "100-continue").version(Version::HTTP_10), 9),
        (to("/begun").header("expect", "100-continue"), 9),
    ] {
        let (upload, body) = Upload::paced(9, ms(1));
        post_to(&app, request, body).await;
        sleep(ms(10)).await;
        assert_eq!(upload.state(), (read, false));
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_that_fails_is_left_at_its_error() {
    let app = app(DrainLayer::new());
    for path in ["/refused", "/read"] {
        let chunks = [Ok(KIB), Err(io::Error::other("the client hung up")), Ok(KIB)];
        let (upload, body) = Upload::of(stream::iter(chunks));
        post_to(&app, to(path), body).await;
        sleep(ms(1)).await;
        assert_eq!(upload.state(), (1, false), "{path}");
    }
}

#[test]
fn extreme_bounds_and_no_runtime_are_no_panic() {
    let extreme =
        DrainLayer::new().max_bytes(u64::MAX).max_time(Duration::MAX).max_bodies(usize::MAX);
    let (app, two) = (app(extreme), || Upload::of(stream::iter([Ok(KIB), Ok(KIB)])));
    let (upload, body) = two();
    assert_eq!(post_to(&app, to("/refused"), body).now_or_never(), Some(429));
    assert_eq!(upload.state(), (0, false));

    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
        let upload = refused(&app, two()).await;
        sleep(ms(1)).await;
        assert_eq!(upload.state(), (2, false));
    });
}
