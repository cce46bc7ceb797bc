//! The time that a layer adds to a bare service, beside tower_governor and tower's own limit.

use std::{convert::Infallible, time::Duration, time::Instant};

use axum::body::Body;
use http::{Request, Response, StatusCode};
use tower::{Layer, Service, limit::ConcurrencyLimitLayer};
use tower_governor::{
    GovernorError, GovernorLayer, governor::GovernorConfigBuilder, key_extractor::KeyExtractor,
};
use tower_weir::{ConcurrencyLayer, QuotaHeaders, Rate, RateLimitLayer};
use tower_weir_benches::{
    ROOMY_BURST, roomy_quota,
    services::{Bare, requests, serve},
    table::{Series, Target, interleave, row},
};

const ROUNDS: usize = 51;
const BATCHES: usize = 100;

/// As in tower_governor's own example of a key from a header.
#[derive(Clone)]
struct UserId;

impl KeyExtractor for UserId {
    type Key = String;

    fn extract<T>(&self, request: &Request<T>) -> Result<String, GovernorError> {
        let value = request.headers().get("user-id").and_then(|value| value.to_str().ok());
        value.map(String::from).ok_or(GovernorError::UnableToExtractKey)
    }
}

/// Nanoseconds a request. Making the requests is not timed.
fn timer<S, B>(mut service: S, status: StatusCode) -> impl FnMut() -> f64
where
    S: Service<Request<Body>, Response = Response<B>, Error = Infallible>,
{
    move || {
        let (mut spent, mut served) = (Duration::ZERO, 0);
        for mut batch in (0..BATCHES).map(|_| requests()) {
            served += batch.len();
            let started = Instant::now();
            serve(&mut service, &mut batch, status);
            spent += started.elapsed();
        }
        spent.as_nanos() as f64 / served as f64
    }
}

fn admitting<L, B>(layer: L) -> impl FnMut() -> f64
where
    L: Layer<Bare, Service: Service<Request<Body>, Response = Response<B>, Error = Infallible>>,
{
    timer(layer.layer(Bare), StatusCode::OK)
}

/// The layer's quota is one an hour, which this spends first.
fn refusing<L, B>(layer: L) -> impl FnMut() -> f64
where
    L: Layer<Bare, Service: Service<Request<Body>, Response = Response<B>, Error = Infallible>>,
{
    let mut service = layer.layer(Bare);
    serve(&mut service, &mut requests(), StatusCode::OK);
    timer(service, StatusCode::TOO_MANY_REQUESTS)
}

fn added(
    work: &str,
    mut ours: impl FnMut() -> f64,
    peer: &str,
    mut theirs: impl FnMut() -> f64,
    most: f64,
) {
    let [ours, theirs, bare] =
        interleave(ROUNDS, [&mut ours, &mut theirs, &mut timer(Bare, StatusCode::OK)]);
    let less_bare = |series: &Series| series.with(&bare, |layered, bare| layered - bare);
    row(work, "ns", &less_bare(&ours), peer, &less_bare(&theirs), Target::AtMost(most));
}

pub fn run() {
    const PEER: &str = "tower_governor";
    let by_address = || RateLimitLayer::new(roomy_quota(), |req| req.client_ip());
    let by_header = RateLimitLayer::new(roomy_quota(), |req| req.header("user-id"));
    let mut config = GovernorConfigBuilder::default();
    config.period(Duration::from_secs(60)).burst_size(ROOMY_BURST.get());

    let theirs = GovernorLayer::new(config.finish().expect("a quota"));
    added("time added, keyed by address", admitting(by_address()), PEER, admitting(theirs), 1.0);

    let theirs = GovernorLayer::new(config.key_extractor(UserId).finish().expect("a quota"));
    added("time added, keyed by header", admitting(by_header), PEER, admitting(theirs), 1.0);

    for (work, dialect) in
        [("draft 12", QuotaHeaders::Draft12), ("`X-RateLimit`", QuotaHeaders::XRateLimit)]
    {
        let theirs = GovernorLayer::new(config.use_headers().finish().expect("a quota"));
        let ours = admitting(by_address().quota_headers(dialect));
        added(&format!("time added, with {work} headers"), ours, PEER, admitting(theirs), 0.5);
    }

    let ours = RateLimitLayer::new(Rate::per_hour(1), |req| req.client_ip());
    let theirs = GovernorLayer::new(
        config.period(Duration::from_secs(3_600)).burst_size(1).finish().expect("a quota"),
    );
    let [refused, admitted, theirs] =
        interleave(15, [&mut refusing(ours), &mut admitting(by_address()), &mut refusing(theirs)]);
    row("a refusal", "ns", &refused, "our admitted request", &admitted, Target::AtMost(4.0));
    row("a refusal", "ns", &refused, PEER, &theirs, Target::None);

    let (ours, theirs) =
        (admitting(ConcurrencyLayer::global(100)), admitting(ConcurrencyLimitLayer::new(100)));
    added(
        "time added by `ConcurrencyLayer::global`",
        ours,
        "tower's `ConcurrencyLimit`",
        theirs,
        2.0,
    );
}
