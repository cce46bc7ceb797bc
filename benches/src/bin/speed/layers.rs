//! The time that a layer adds to a bare service, beside tower_governor and tower's own limit.

use std::{cell::RefCell, convert::Infallible, mem, rc::Rc, time::Duration, time::Instant};

use axum::body::Body;
use http::{Request, Response, StatusCode};
use tower::{Layer, Service, layer::util::Identity, limit::ConcurrencyLimitLayer};
use tower_governor::{
    GovernorError, GovernorLayer,
    governor::GovernorConfigBuilder,
    key_extractor::{KeyExtractor, SmartIpKeyExtractor},
};
use tower_weir::{ConcurrencyLayer, QuotaHeaders, Rate, RateLimitLayer, Rule, TrustedProxies};
use tower_weir_benches::{
    ROOMY_BURST, roomy_quota,
    services::{Bare, PROXY, direct, requests, serve, through_proxy},
    table::{
        Series,
        Target::{self, AtMost},
        interleave, row,
    },
};

const ROUNDS: usize = 101;
const BATCHES: usize = 100;
const CLIENTS: u32 = 10_000;
const PEER: &str = "tower_governor";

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

pub trait HttpLayer<B>:
    Layer<Bare, Service: Service<Request<Body>, Response = Response<B>, Error = Infallible>>
{
}

impl<L, B> HttpLayer<B> for L where
    L: Layer<Bare, Service: Service<Request<Body>, Response = Response<B>, Error = Infallible>>
{
}

pub fn admitting<B>(layer: impl HttpLayer<B>) -> impl FnMut() -> f64 {
    admitting_from(direct, layer)
}

/// Nanoseconds a request. A few requests are sent again and again, so that they are in the cache as
/// one that was just parsed is. Between batches, off the clock, they get other senders.
fn admitting_from<B>(
    set_sender: fn(&mut Request<Body>, u32),
    layer: impl HttpLayer<B>,
) -> impl FnMut() -> f64 {
    let kept = Rc::new(RefCell::new(Vec::new()));
    let (mut service, mut batch) = (layer.layer(Bare { kept: Some(Rc::clone(&kept)) }), requests());
    let mut rng = fastrand::Rng::with_seed(0);
    let mut send_batch = move || {
        batch.iter_mut().for_each(|request| set_sender(request, rng.u32(..CLIENTS)));
        let (count, started) = (batch.len(), Instant::now());
        serve(&mut service, &mut batch, StatusCode::OK);
        let took = started.elapsed();
        mem::swap(&mut batch, &mut kept.borrow_mut());
        took.as_nanos() as f64 / count as f64
    };
    let mut mean = move || (0..BATCHES).map(|_| send_batch()).sum::<f64>() / BATCHES as f64;
    move || {
        // This brings the table back into the cache, which another contender has had.
        mean();
        mean()
    }
}

/// Nanoseconds a request, freeing it included, since a refusal cannot keep it. Each client has been
/// admitted once before.
fn answering<B>(layer: impl HttpLayer<B>, status: StatusCode) -> impl FnMut() -> f64 {
    let mut service = layer.layer(Bare::default());
    serve(&mut service, &mut requests(), StatusCode::OK);
    move || {
        let mut batch = requests();
        let (count, started) = (batch.len(), Instant::now());
        serve(&mut service, &mut batch, status);
        started.elapsed().as_nanos() as f64 / count as f64
    }
}

pub fn added(
    work: &str,
    mut ours: impl FnMut() -> f64,
    peer: &str,
    mut theirs: impl FnMut() -> f64,
    target: Target,
) {
    let [ours, theirs, bare] =
        interleave(ROUNDS, [&mut ours, &mut theirs, &mut admitting(Identity::new())]);
    let less_bare = |series: &Series| series.with(&bare, |layered, bare| layered - bare);
    row(work, "ns", &less_bare(&ours), peer, &less_bare(&theirs), target);
}

pub fn run() {
    let by_address = || RateLimitLayer::new(roomy_quota(), |req| req.client_ip());
    let by_header = RateLimitLayer::new(roomy_quota(), |req| req.header("user-id"));
    let mut config = GovernorConfigBuilder::default();
    config.period(Duration::from_secs(60)).burst_size(ROOMY_BURST.get());

    let theirs = GovernorLayer::new(config.finish().expect("a quota"));
    added(
        "time added, keyed by address",
        admitting(by_address()),
        PEER,
        admitting(theirs),
        AtMost(1.2),
    );

    let theirs = GovernorLayer::new(config.key_extractor(UserId).finish().expect("a quota"));
    added(
        "time added, keyed by header",
        admitting(by_header),
        PEER,
        admitting(theirs),
        AtMost(1.0),
    );

    let proxies = TrustedProxies::new("x-forwarded-for", [PROXY.to_string()]).expect("a proxy");
    let ours = RateLimitLayer::new(roomy_quota(), move |req| req.forwarded_ip(&proxies));
    let theirs = config.key_extractor(SmartIpKeyExtractor).finish().expect("a quota");
    let ours = admitting_from(through_proxy, ours);
    let theirs = admitting_from(through_proxy, GovernorLayer::new(theirs));
    added("time added, behind a proxy", ours, PEER, theirs, AtMost(1.2));

    let plan = roomy_quota();
    let ours = Rule::new(Rate::per_second(1), |req| req.client_ip()).quota(move |_| Some(plan));
    let theirs = GovernorLayer::new(config.finish().expect("a quota"));
    let ours = admitting(RateLimitLayer::all([ours]));
    added("time added, with a quota for the request", ours, PEER, admitting(theirs), AtMost(1.2));

    let rules = |count| {
        RateLimitLayer::all((0..count).map(|_| Rule::new(roomy_quota(), |req| req.client_ip())))
    };
    let mut peer = || GovernorLayer::new(config.finish().expect("a quota"));
    for (note, waits) in [("", false), (" that may wait", true)] {
        let ours = |count| admitting(if waits { rules(count).wait() } else { rules(count) });
        let (two, three) = (admitting((peer(), peer())), admitting((peer(), peer(), peer())));
        added(&format!("time added, two rules{note}"), ours(2), "two stacked", two, AtMost(1.2));
        added(
            &format!("time added, three rules{note}"),
            ours(3),
            "three stacked",
            three,
            AtMost(1.2),
        );
    }

    for (work, dialect) in
        [("draft 12", QuotaHeaders::Draft12), ("`X-RateLimit`", QuotaHeaders::XRateLimit)]
    {
        let theirs = GovernorLayer::new(config.use_headers().finish().expect("a quota"));
        let ours = admitting(by_address().quota_headers(dialect));
        added(
            &format!("time added, with {work} headers"),
            ours,
            PEER,
            admitting(theirs),
            AtMost(0.5),
        );
    }

    let ours = RateLimitLayer::new(Rate::per_hour(1), |req| req.client_ip());
    let theirs = GovernorLayer::new(
        config.period(Duration::from_secs(3_600)).burst_size(1).finish().expect("a quota"),
    );
    let (passed, refused) = (StatusCode::OK, StatusCode::TOO_MANY_REQUESTS);
    let [refused, admitted, theirs] = interleave(
        ROUNDS,
        [
            &mut answering(ours, refused),
            &mut answering(by_address(), passed),
            &mut answering(theirs, refused),
        ],
    );
    row("a refusal", "ns", &refused, "our admitted request", &admitted, AtMost(4.0));
    row("a refusal", "ns", &refused, PEER, &theirs, Target::None);

    let (ours, theirs) =
        (admitting(ConcurrencyLayer::global(100)), admitting(ConcurrencyLimitLayer::new(100)));
    added(
        "time added by `ConcurrencyLayer::global`",
        ours,
        "tower's `ConcurrencyLimit`",
        theirs,
        AtMost(2.0),
    );
}
