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

use crate::contest::{Contest, Length, SetUp, on_the_clock};

const ROUNDS: usize = 101;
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
    Layer<Bare, Service: Service<Request<Body>, Response = Response<B>, Error = Infallible>> + 'static
{
}

impl<L, B> HttpLayer<B> for L where
    L: Layer<Bare, Service: Service<Request<Body>, Response = Response<B>, Error = Infallible>>
        + 'static
{
}

pub fn admitting<B: 'static>(layer: impl HttpLayer<B>) -> SetUp {
    admitting_from(direct, layer)
}

/// The service alone, whose share is taken off each side.
pub fn bare() -> SetUp {
    admitting(Identity::new())
}

/// A few requests are sent again and again, so that they are in the cache as one that was just parsed
/// is. Between batches, off the clock, they get other senders.
fn admitting_from<B: 'static>(
    set_sender: fn(&mut Request<Body>, u32),
    layer: impl HttpLayer<B>,
) -> SetUp {
    Box::new(move |length| {
        let kept = Rc::new(RefCell::new(Vec::new()));
        let (mut service, mut batch) =
            (layer.layer(Bare { kept: Some(Rc::clone(&kept)) }), requests());
        let mut send_batch = move |next_client: &mut dyn FnMut() -> u32, is_timed: bool| {
            batch.iter_mut().for_each(|request| set_sender(request, next_client()));
            let count = batch.len();
            let mut send = || serve(&mut service, &mut batch, StatusCode::OK);
            let nanos = if is_timed {
                on_the_clock(count, &mut send)
            } else {
                send();
                0.0
            };
            mem::swap(&mut batch, &mut kept.borrow_mut());
            nanos
        };
        // Every client comes once, so that no later request makes a key.
        let mut newcomers = 0..CLIENTS;
        while !newcomers.is_empty() {
            send_batch(&mut || newcomers.next().unwrap_or(0), false);
        }
        let (warm_up, timed) = match length {
            Length::ForTiming => (100, 100),
            Length::ForCounting => (0, 20),
        };
        let mut rng = fastrand::Rng::with_seed(0);
        Box::new(move || {
            let mut any_client = || rng.u32(..CLIENTS);
            // This brings the table back into the cache, which another contender has had.
            for _ in 0..warm_up {
                send_batch(&mut any_client, false);
            }
            (0..timed).map(|_| send_batch(&mut any_client, true)).sum::<f64>() / f64::from(timed)
        })
    })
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

pub fn time_added(Contest { work, ours, peer, theirs, target }: Contest) {
    let [mut ours, mut theirs, mut bare] =
        [ours, theirs, bare()].map(|set_up| set_up(Length::ForTiming));
    let [ours, theirs, bare] = interleave(ROUNDS, [&mut ours, &mut theirs, &mut bare]);
    let less_bare = |series: &Series| series.with(&bare, |layered, bare| layered - bare);
    row(&format!("time {work}"), "ns", &less_bare(&ours), peer, &less_bare(&theirs), target);
}

fn by_address() -> RateLimitLayer {
    RateLimitLayer::new(roomy_quota(), |req| req.client_ip())
}

pub fn contests() -> Vec<Contest> {
    let mut contests = Vec::new();
    let mut add = |work: &str, ours, peer, theirs, most| {
        contests.push(Contest { work: work.into(), ours, peer, theirs, target: AtMost(most) });
    };
    let mut config = GovernorConfigBuilder::default();
    config.period(Duration::from_secs(60)).burst_size(ROOMY_BURST.get());

    let theirs = GovernorLayer::new(config.finish().expect("a quota"));
    add("added, keyed by address", admitting(by_address()), PEER, admitting(theirs), 1.1);

    let ours = RateLimitLayer::new(roomy_quota(), |req| req.header("user-id"));
    let theirs = GovernorLayer::new(config.key_extractor(UserId).finish().expect("a quota"));
    add("added, keyed by header", admitting(ours), PEER, admitting(theirs), 1.0);

    let proxies = TrustedProxies::new("x-forwarded-for", [PROXY.to_string()]).expect("a proxy");
    let ours = RateLimitLayer::new(roomy_quota(), move |req| req.forwarded_ip(&proxies));
    let theirs = config.key_extractor(SmartIpKeyExtractor).finish().expect("a quota");
    let ours = admitting_from(through_proxy, ours);
    let theirs = admitting_from(through_proxy, GovernorLayer::new(theirs));
    add("added, behind a proxy", ours, PEER, theirs, 1.1);

    let plan = roomy_quota();
    let ours = Rule::new(Rate::per_second(1), |req| req.client_ip()).quota(move |_| Some(plan));
    let theirs = GovernorLayer::new(config.finish().expect("a quota"));
    let ours = admitting(RateLimitLayer::all([ours]));
    add("added, with a quota for the request", ours, PEER, admitting(theirs), 1.1);

    let rules = |count| {
        RateLimitLayer::all((0..count).map(|_| Rule::new(roomy_quota(), |req| req.client_ip())))
    };
    let mut peer = || GovernorLayer::new(config.finish().expect("a quota"));
    for (note, waits) in [("", false), (" that may wait", true)] {
        let ours = |count| admitting(if waits { rules(count).wait() } else { rules(count) });
        let (two, three) = (admitting((peer(), peer())), admitting((peer(), peer(), peer())));
        add(&format!("added, two rules{note}"), ours(2), "two stacked", two, 1.1);
        add(&format!("added, three rules{note}"), ours(3), "three stacked", three, 1.1);
    }

    for (name, dialect) in
        [("draft 12", QuotaHeaders::Draft12), ("`X-RateLimit`", QuotaHeaders::XRateLimit)]
    {
        let theirs = GovernorLayer::new(config.use_headers().finish().expect("a quota"));
        let ours = admitting(by_address().quota_headers(dialect));
        add(&format!("added, with {name} headers"), ours, PEER, admitting(theirs), 0.5);
    }

    let (ours, theirs) =
        (admitting(ConcurrencyLayer::global(100)), admitting(ConcurrencyLimitLayer::new(100)));
    add("added by `ConcurrencyLayer::global`", ours, "tower's `ConcurrencyLimit`", theirs, 2.0);
    contests
}

pub fn run() {
    contests().into_iter().for_each(time_added);

    let mut config = GovernorConfigBuilder::default();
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
}
