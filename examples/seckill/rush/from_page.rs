//! `POST /rush`: the crowd behind the page's button.
//!
//! A browser opens only a handful of connections, too few to fill a checkout, so the crowd is made
//! here. Its buyers call the sale's routes directly and can reach nothing else. They all come from
//! the caller's address, so a rush gets nobody round the limit on that.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use axum::{
    Json, Router,
    body::Body,
    extract::{ConnectInfo, State, rejection::JsonRejection},
    routing::post,
};
use http::{HeaderMap, Request, StatusCode};
use serde::{Deserialize, Serialize};
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, sleep_until},
};
use tower::ServiceExt;
use tower_weir::{ConcurrencyLimiter, Key};

use crate::{
    answer::{Answer, Code},
    stock::PRODUCTS,
};

const MAX_BUYERS: u32 = 10_000;
const LENGTH: Duration = Duration::from_secs(10);

/// One buyer in this many clicks twice.
const IMPATIENT: usize = 5;

#[derive(Deserialize)]
struct Size {
    buyers: u32,
}

#[derive(Clone)]
struct Rushes {
    shop: Router,
    under_way: ConcurrencyLimiter,
    latest: watch::Sender<Option<Summary>>,
}

/// Of a rush that has ended.
#[derive(Clone, Serialize)]
struct Summary {
    buyers: u32,
    /// How many had each code.
    answers: BTreeMap<&'static str, u64>,
}

pub fn routes(shop: Router) -> Router {
    let latest = watch::Sender::new(None);
    let rushes = Rushes { shop, under_way: ConcurrencyLimiter::new("rush", 1), latest };
    Router::new().route("/rush", post(start).get(summary)).with_state(rushes)
}

async fn summary(State(rushes): State<Rushes>) -> Json<Option<Summary>> {
    Json(rushes.latest.borrow().clone())
}

async fn start(
    State(Rushes { shop, under_way, latest }): State<Rushes>,
    caller: ConnectInfo<SocketAddr>,
    headers: HeaderMap,
    size: Result<Json<Size>, JsonRejection>,
) -> Result<Answer, Answer> {
    let buyers = size.ok().map(|size| size.buyers).filter(|n| (1..=MAX_BUYERS).contains(n));
    let buyers = buyers.ok_or_else(|| {
        Answer::bad_request(format!("send JSON with a number of \"buyers\" from 1 to {MAX_BUYERS}"))
    })?;
    let only_rush = under_way.try_acquire(Key::SHARED).await.map_err(|_| {
        Answer::new(StatusCode::CONFLICT, "rush_under_way", "A rush is under way already.")
    })?;

    let click = move |sku: u64, buyer: &str| {
        let mut request =
            Request::post(format!("/seckill/{sku}")).header("user-id", buyer).extension(caller);
        for hops in headers.get_all("x-forwarded-for") {
            request = request.header("x-forwarded-for", hops);
        }
        let request = request.body(Body::empty()).expect("every part of it is valid");
        let answer = shop.clone().oneshot(request);
        // Dropped at once, since a response holds its checkout slot.
        async { answer.await.ok()?.extensions().get::<Code>().copied() }
    };
    tokio::spawn(async move {
        let answers = send_crowd(buyers, click).await;
        latest.send_replace(Some(Summary { buyers, answers }));
        drop(only_rush);
    });
    let message = format!("{buyers} buyers arrive over {} seconds.", LENGTH.as_secs());
    Ok(Answer::new(StatusCode::ACCEPTED, "rush_started", message))
}

async fn send_crowd<F>(buyers: u32, click: impl Fn(u64, &str) -> F) -> BTreeMap<&'static str, u64>
where
    F: Future<Output = Option<Code>> + Send + 'static,
{
    let (started, mut clicks) = (Instant::now(), JoinSet::new());
    for (number, buyer) in super::new_buyers(buyers).enumerate() {
        // Thickest as the doors open, and thinning out steadily to the end.
        let still_to_come = 1.0 - number as f64 / f64::from(buyers);
        sleep_until(started + LENGTH.mul_f64(1.0 - still_to_come.sqrt())).await;
        for _ in 0..if number % IMPATIENT == IMPATIENT - 1 { 2 } else { 1 } {
            clicks.spawn(click(PRODUCTS[number % PRODUCTS.len()], &buyer));
        }
    }
    let mut answers = BTreeMap::new();
    for Code(code) in clicks.join_all().await.into_iter().flatten() {
        *answers.entry(code).or_default() += 1;
    }
    answers
}
