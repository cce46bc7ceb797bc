//! A gateway to a language model. Each caller has requests and tokens a minute, paid callers get the
//! model first, and the provider's own 429 pauses the calls to it.

mod support;

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{
    Extension, Json, RequestExt, Router,
    body::Body,
    extract::{Request, State, rejection::JsonRejection},
    middleware::map_request,
    routing::post,
};
use futures_util::{FutureExt, Stream, StreamExt, future::join_all, stream};
use serde::Deserialize;
use tokio::time::{Instant, sleep, timeout};
use tower::BoxError;
use tower_weir::{
    Charges, ConcurrencyLayer, Key, Priority, Rate, RateLimitLayer, RateLimiter, Refusal, Rule,
};

const SECOND: Duration = Duration::from_secs(1);

#[derive(Clone, Deserialize)]
struct Chat {
    prompt: String,
    max_tokens: u32,
}

impl Chat {
    fn prompt_tokens(&self) -> u64 {
        self.prompt.len().div_ceil(4) as u64
    }
}

/// A rule sees no body, so this reads it first.
async fn read_chat(request: Request) -> Result<Request, JsonRejection> {
    let (mut head, body) = request.into_parts();
    let Json(chat): Json<Chat> = Request::from_parts(head.clone(), body).extract().await?;
    head.extensions.insert(chat);
    Ok(Request::from_parts(head, Body::empty()))
}

/// Settles when the last of the request and its response's stream is dropped.
struct Meter {
    charges: Charges,
    tokens: AtomicU64,
}

impl Meter {
    fn add(&self, tokens: u64) {
        self.tokens.fetch_add(tokens, Relaxed);
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        match (*self.tokens.get_mut(), self.charges.get("tokens")) {
            (used @ 1.., Some(charge)) => charge.settle(used).now_or_never(),
            _ => self.charges.refund().now_or_never(),
        };
    }
}

/// Runs before the wait for a slot, since a client that hangs up there never reaches the handler.
async fn start_meter(Extension(charges): Extension<Charges>, mut request: Request) -> Request {
    request.extensions_mut().insert(Arc::new(Meter { charges, tokens: AtomicU64::new(0) }));
    request
}

struct Provider {
    pace: RateLimiter,
    is_busy_until: Instant,
}

impl Provider {
    /// Stands for the real call, which gives ten tokens or else a 429 with its `Retry-After`.
    fn call(&self) -> Result<impl Stream<Item = &'static str> + use<>, Duration> {
        match self.is_busy_until.saturating_duration_since(Instant::now()) {
            Duration::ZERO => Ok(stream::repeat("word ")
                .take(10)
                .then(|word| sleep(SECOND / 10).map(move |()| word))),
            retry_after => Err(retry_after),
        }
    }
}

async fn chat(
    State(provider): State<Arc<Provider>>,
    Extension(chat): Extension<Chat>,
    Extension(meter): Extension<Arc<Meter>>,
) -> Result<Body, Refusal> {
    let words = loop {
        provider.pace.acquire(Key::SHARED).await?;
        match provider.call() {
            Ok(words) => break words,
            // Every call waits for that, and not only this one.
            Err(retry_after) => drop(provider.pace.block(Key::SHARED, retry_after).await),
        }
    };
    meter.add(chat.prompt_tokens());
    Ok(Body::from_stream(words.map(move |word| {
        meter.add(1);
        Ok::<_, Infallible>(word)
    })))
}

fn app(tokens: &RateLimiter, provider: Provider) -> Router {
    let estimate = |chat: &Chat| chat.prompt_tokens() + u64::from(chat.max_tokens);
    let rates = RateLimitLayer::all([
        Rule::new(RateLimiter::new("requests", Rate::per_minute(3)), |req| req.bearer()),
        Rule::new(tokens, |req| req.bearer())
            // A cost of 0 would pass even when the key is spent.
            .cost(move |req| req.extensions.get().map_or(0, estimate).max(1)),
    ]);
    // A real gateway looks the key up, as the `plans` example does.
    let model = ConcurrencyLayer::global(1).wait_up_to(30 * SECOND).priority(|req| {
        if req.bearer() == Some("paid".into()) { Priority::High } else { Priority::Normal }
    });
    Router::new()
        .route("/chat", post(chat))
        .route_layer(model)
        .route_layer(map_request(start_meter))
        .route_layer(rates.expose_charges())
        .route_layer(map_request(read_chat))
        .with_state(Arc::new(provider))
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() -> Result<(), BoxError> {
    let (start, tokens) =
        (Instant::now(), RateLimiter::new("tokens", Rate::per_minute(1_000).sliding_window()));
    let pace = RateLimiter::new("provider", Rate::per_second(50));
    let app = app(&tokens, Provider { pace, is_busy_until: start + 7 * SECOND });
    let send = async |caller: &str, prompt: &str, max_tokens: u32| {
        let request = Request::post("/chat").header("authorization", format!("Bearer {caller}"));
        let chat = format!(r#"{{"prompt": "{prompt}", "max_tokens": {max_tokens}}}"#);
        support::start(&app, 1, request.header("content-type", "application/json"), &chat).await
    };
    let ask = async |caller, max_tokens| send(caller, "What is a weir for?", max_tokens).await;
    let used = async |caller| Ok::<_, BoxError>(1_000 - tokens.peek(caller).await?.remaining());

    let served_at = join_all(["ann", "bob", "paid"].map(async |caller| {
        support::read(ask(caller, 500).await).await;
        start.elapsed().as_secs()
    }));
    assert_eq!(served_at.await, [8, 10, 9]);
    println!(
        "nobody is served for the provider's 7 s, and then the paid caller overtakes one who waits"
    );
    assert_eq!(used("ann").await?, 5 + 10);
    println!("an estimate of 505 tokens is settled at 15");

    let words = ask("eve", 500).await.into_body().into_data_stream();
    assert_eq!(used("eve").await?, 505);
    assert_eq!(ask("eve", 500).await.status(), 429);
    assert_eq!(words.take(3).count().await, 3);
    assert_eq!(used("eve").await?, 5 + 3);
    println!("a caller who hangs up after three tokens pays for those and the prompt");

    for expected in [200, 200, 429] {
        assert_eq!(ask("eve", 1).await.status(), expected);
    }

    let holds_the_slot = ask("dan", 500).await;
    // More often than a caller may ask in a minute.
    for _ in 0..4 {
        assert!(timeout(SECOND, ask("joe", 500)).await.is_err());
        assert_eq!(used("joe").await?, 0);
    }
    assert_eq!(ask("joe", 500).await.status(), 503);
    assert_eq!(used("joe").await?, 0);
    drop(holds_the_slot);
    println!("a caller who hangs up or is refused while waiting for the model pays nothing");

    tokens.try_acquire_many("zoe", 1_000).await?;
    assert_eq!(send("zoe", "", 0).await.status(), 429);
    println!("a caller whose tokens are spent is refused, however little the request asks for");
    Ok(())
}
