//! Responses with frames that are too large to hand over at once.

use std::{convert::Infallible, sync::Arc};

use axum::{
    Router,
    body::{Body, Bytes, HttpBody},
    http::HeaderMap,
    routing::get,
};
use futures_util::stream;
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tower_weir::{ConcurrencyLayer, Rate, RateLimitLayer};

use crate::{
    permits::open,
    support::{send, to},
};

const SLICE: usize = 64 << 10;

fn noise(length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes.into()
}

fn serving(file: Bytes) -> Router {
    Router::new().route("/", get(async || "ok")).route("/file", get(async move || file))
}

async fn next_data(body: &mut Body) -> Bytes {
    body.frame().await.unwrap().unwrap().into_data().unwrap()
}

#[tokio::test]
async fn a_large_frame_comes_whole_in_slices_and_its_slot_is_freed_at_the_last() {
    for length in [SLICE + 1, 2 * SLICE, (1 << 20) + SLICE, (3 << 20) + 7] {
        let file = noise(length);
        let app = serving(file.clone()).layer(ConcurrencyLayer::global(1));
        let (mut body, mut received) = (open(&app, "/file").await, Vec::new());
        while received.len() < length {
            assert_eq!(send(&app, to("/")).await.status, 503, "at {}", received.len());
            assert_eq!(body.size_hint().exact(), Some((length - received.len()) as u64));
            assert!(!body.is_end_stream());
            let slice = next_data(&mut body).await;
            assert!((1..=SLICE).contains(&slice.len()));
            received.extend(slice);
        }
        assert!(received == file && body.is_end_stream());
        assert_eq!(send(&app, to("/")).await.status, 200);
    }
}

#[tokio::test]
async fn a_small_frame_and_one_that_holds_no_slot_are_left_as_they_are() {
    let (small, large) = (noise(SLICE), noise(4 * SLICE));
    for (app, file) in [
        (serving(small.clone()).layer(ConcurrencyLayer::global(1)), &small),
        (serving(large.clone()).layer(ConcurrencyLayer::global(1).exempt(|_| true)), &large),
        (serving(large.clone()).layer(RateLimitLayer::global(Rate::per_day(1))), &large),
    ] {
        let frame = next_data(&mut open(&app, "/file").await).await;
        assert_eq!(frame.as_ptr_range(), file.as_ptr_range());
    }
}

#[tokio::test]
async fn the_slices_that_a_server_may_still_buffer_do_not_keep_the_frame_in_memory() {
    let file: Arc<[u8]> = noise(8 << 20).to_vec().into();
    let watched = Arc::downgrade(&file);
    let app = serving(Bytes::from_owner(file)).layer(ConcurrencyLayer::global(1));
    let (mut body, mut buffered) = (open(&app, "/file").await, Vec::new());
    drop(app);
    while !body.is_end_stream() {
        buffered.insert(0, next_data(&mut body).await);
        buffered.truncate(8);
    }
    assert_eq!(watched.strong_count(), 0);
}

#[tokio::test]
async fn frames_and_trailers_keep_their_order() {
    let parts = [noise(3 * SLICE + 1), noise(5), noise(2 * SLICE)];
    let whole = parts.concat();
    let trailers = HeaderMap::from_iter([("grpc-status".parse().unwrap(), 0.into())]);
    let stream = {
        let trailers = trailers.clone();
        async move || {
            let frames = parts.map(Frame::data).into_iter().chain([Frame::trailers(trailers)]);
            Body::new(StreamBody::new(stream::iter(frames.map(Ok::<_, Infallible>))))
        }
    };
    let app = Router::new().route("/", get(stream)).layer(ConcurrencyLayer::global(1));
    let collected = open(&app, "/").await.collect().await.unwrap();
    assert_eq!(collected.trailers(), Some(&trailers));
    assert!(collected.to_bytes() == whole);
}
