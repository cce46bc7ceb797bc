//! How often the hot paths allocate. The count is of the whole process, so this runs without a test
//! harness, whose own thread would allocate meanwhile.

use std::{
    alloc::System,
    convert::Infallible,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::body::Body;
use futures_util::FutureExt;
use http::{Request, Response, StatusCode, Uri};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use tower::{Layer, Service, layer::layer_fn, service_fn, util::MapRequestLayer};
use tower_weir::{
    Clock, ConcurrencyLayer, ConcurrencyLimiter, LocalBackend, ManualClock, OnFailure, Priority,
    Quota, QuotaHeaders, Rate, RateLimitLayer, RateLimiter, Rule,
    backend::{Outcome, RateBackend, RateRequest, Reply, State},
    config::Limits,
};
use tower_weir_benches::{
    at_once, roomy_quota,
    services::{Bare, PastAYield, requests, serve},
};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

fn allocations(work: impl FnOnce()) -> usize {
    let region = Region::new(ALLOCATOR);
    work();
    region.change().allocations + region.change().reallocations
}

/// For each request, rounded up, once the keys are known.
fn allocations_through<L, B>(layer: L, status: StatusCode) -> usize
where
    L: Layer<Bare, Service: Service<Request<Body>, Response = Response<B>, Error = Infallible>>,
{
    let (mut service, mut batch) = (layer.layer(Bare::default()), requests());
    serve(&mut service, &mut requests(), StatusCode::OK);
    // The first of each outcome registers a metric.
    serve(&mut service, &mut requests(), status);
    let count = batch.len();
    allocations(|| serve(&mut service, &mut batch, status)).div_ceil(count)
}

fn bytes_kept(work: impl FnOnce()) -> isize {
    let region = Region::new(ALLOCATOR);
    work();
    region.change().bytes_allocated as isize - region.change().bytes_deallocated as isize
}

fn made_up_tenants_and_keys_take_bounded_memory() {
    let backend = || LocalBackend::builder().clock(ManualClock::new()).build();
    for builder in
        [ConcurrencyLimiter::builder("fixed", 32), ConcurrencyLimiter::adaptive("adaptive")]
    {
        let limiter = builder.backend(backend()).max_waiters(5_000).build();
        // 32 get a slot, 5,000 wait, and the others are turned away.
        let flood = |tenants: u32| {
            let call = async |tenant| limiter.fair_by(tenant).acquire("k").await;
            let mut calls: Vec<_> = (0..tenants).map(|tenant| Box::pin(call(tenant))).collect();
            let answers = calls.iter_mut().filter_map(|call| call.now_or_never());
            assert_eq!(answers.flatten().collect::<Vec<_>>().len(), 32);
        };
        flood(100);
        let kept = bytes_kept(|| flood(20_000));
        assert!(kept < 4_096, "{kept} bytes");
    }
    let limiter = ConcurrencyLimiter::adaptive("keys").build();
    let visit = |key: u32| drop(at_once(limiter.try_acquire(key)).unwrap());
    let kept = bytes_kept(|| (0..300_000).for_each(visit));
    assert!(kept < 16 << 20, "{kept} bytes");
}

fn waiters_and_quotas_that_are_gone_leave_next_to_nothing() {
    let backend = LocalBackend::builder().clock(ManualClock::new()).build();
    let limiter = RateLimiter::builder("api", Rate::per_hour(1)).backend(backend).build();
    let keys = 0..20_000_u32;
    for key in keys.clone() {
        at_once(limiter.try_acquire(key)).unwrap();
        at_once(limiter.block(key, Duration::from_secs(u64::from(key % 2)))).unwrap();
    }
    at_once(limiter.clear_quota_for("sets the table up")).unwrap();
    let kept = bytes_kept(|| {
        let mut calls = Vec::from_iter(keys.clone().map(|key| Box::pin(limiter.acquire(key))));
        assert!(calls.iter_mut().all(|call| call.now_or_never().is_none()));
        keys.clone().for_each(|key| at_once(limiter.set_quota_for(key, roomy_quota())).unwrap());
        keys.for_each(|key| at_once(limiter.clear_quota_for(key)).unwrap());
    });
    assert!(kept < 16_384, "{kept} bytes");
}

/// A remote backend for one key, which answers at once.
#[derive(Clone)]
struct Remote {
    clock: Clock,
    state_and_calls: Arc<Mutex<(State, usize)>>,
}

impl Remote {
    fn calls(&self) -> usize {
        self.state_and_calls.lock().unwrap().1
    }
}

impl RateBackend for Remote {
    fn decide(&self, request: &RateRequest<'_>) -> Reply<Outcome> {
        let (state, calls) = &mut *self.state_and_calls.lock().unwrap();
        *calls += 1;
        Reply::ready(Ok(request.apply(state, self.clock.now())))
    }

    fn clock(&self) -> Clock {
        self.clock.clone()
    }
}

const STRETCHES: usize = 500;
const DECISIONS_IN_EACH: usize = 20;

/// A refill does allocate, so only the stretches with no call to the backend count.
async fn allocations_from_a_stock<F: FnMut()>(
    quota: Quota,
    decider: impl Fn(RateLimiter) -> F,
) -> usize {
    let clock = ManualClock::new();
    let remote = Remote { clock: clock.clone().into(), state_and_calls: Arc::default() };
    let limiter = RateLimiter::builder("ahead", quota).backend(remote.clone()).fetch_ahead();
    let mut decide = decider(limiter.build());
    let mut counts = Vec::new();
    for _ in 0..STRETCHES {
        let calls = remote.calls();
        let count = allocations(|| (0..DECISIONS_IN_EACH).for_each(|_| decide()));
        // A refill that the stretch has started reaches the backend now.
        tokio::task::yield_now().await;
        counts.extend((remote.calls() == calls).then_some(count));
        clock.advance(Duration::from_millis(2));
        tokio::task::yield_now().await;
    }
    assert!(counts.len() > STRETCHES / 2, "{quota}: {} stretches made no call", counts.len());
    counts.into_iter().sum()
}

async fn decisions_from_a_stock_allocate_nothing() {
    let key = "a-key-as-long-as-a-uuid-with-dashes!";
    let direct = |limiter: RateLimiter| move || at_once(limiter.try_acquire(key)).unwrap();
    let layered = |limiter: RateLimiter| {
        let layer = RateLimitLayer::all([Rule::new(limiter, |req| req.path())]);
        let mut service = layer.layer(Bare::default());
        // Making a request allocates.
        let mut requests =
            Vec::from_iter((0..STRETCHES * DECISIONS_IN_EACH).map(|_| Request::new(Body::empty())));
        move || {
            let Ok(response) = at_once(service.call(requests.pop().unwrap()));
            assert_eq!(response.status(), StatusCode::OK);
        }
    };
    let rate = Rate::per_hour(1_000_000);
    for quota in [rate.into(), rate.fixed_window(), rate.calendar_window()] {
        assert_eq!(allocations_from_a_stock(quota, direct).await, 0, "{quota}");
        assert_eq!(allocations_from_a_stock(quota, layered).await, 0, "{quota}");
    }
}

/// Under `Refuse`, since the default policy has a table of its own.
fn made_up_keys_leave_the_stocks_under_two_megabytes() {
    let remote = Remote { clock: ManualClock::new().into(), state_and_calls: Arc::default() };
    let builder = RateLimiter::builder("ahead", Rate::per_day(1 << 40)).backend(remote);
    let limiter = builder.on_failure(OnFailure::Refuse).fetch_ahead().build();
    let flood = || (0..300_000_u64).for_each(|key| at_once(limiter.try_acquire(key)).unwrap());
    assert!(bytes_kept(flood) < 2 << 20);
}

fn a_request_under_a_file_allocates_nothing() {
    let quota = roomy_quota();
    let route = |number| {
        format!(
            "[rule.item-{number}]\npath = '/{number}/{{id}}'\nexcept = '/{number}/new'\n\
             key = 'param:id as number'\nquota = '{quota}'\n\
             [rule.new-{number}]\npath = '/{number}/new'\nkey = 'ip'\nslots = 1\n"
        )
    };
    let for_all = format!(
        "[exempt]\npath = '/health'\naddress = '10.0.0.0/8'\n\
         [rule.plan]\npath = '/{{*any}}'\nkey = ['header:user-id', 'ip']\nquota = '0/s'\n\
         by = 'path'\nquotas = {{ '/7/42' = '{quota}', '/7/new' = '{quota}' }}\n\
         [rule.network]\naddress = '198.18.0.0/16'\nkey = 'all'\nslots = 1\n\
         [rule.shield]\nkey = 'all'\nslots = 'adaptive'\n"
    );
    for routes in [20, 2_000] {
        let file = String::from_iter((0..routes).map(route)) + &for_all;
        let limits = Limits::builder().parse(&file).unwrap();
        for path in ["/7/42", "/7/new", "/health"] {
            let to_path = MapRequestLayer::new(move |mut request: Request<Body>| {
                *request.uri_mut() = Uri::from_static(path);
                request
            });
            let layers = (layer_fn(PastAYield), to_path, limits.layer());
            assert_eq!(allocations_through(layers, StatusCode::OK), 0, "{path}");
        }
    }
}

fn a_thousand_reloads_leave_nothing_behind() {
    let file = |number: u32| {
        format!(
            "[rule.kept]\nkey = 'ip'\nquota = '1{number:04}/day'\n\
             [rule.r{number:04}]\nkey = 'ip'\nquota = '1M/day'\n\
             [rule.s{number:04}]\nkey = 'ip'\nslots = 9"
        )
    };
    let limits = Limits::builder().parse(&file(0)).unwrap();
    let reload = |number| {
        limits.replace(&file(number)).unwrap();
        serve(
            &mut limits.layer().layer(Bare::default()),
            &mut requests().split_off(250),
            StatusCode::OK,
        );
    };
    reload(1);
    let kept = bytes_kept(|| (2..=1_001).for_each(reload));
    assert!(kept < 4_096, "{kept} bytes");
}

fn main() {
    a_request_under_a_file_allocates_nothing();
    a_thousand_reloads_leave_nothing_behind();
    made_up_keys_leave_the_stocks_under_two_megabytes();
    made_up_tenants_and_keys_take_bounded_memory();
    waiters_and_quotas_that_are_gone_leave_next_to_nothing();
    let by_address = || RateLimitLayer::new(roomy_quota(), |req| req.client_ip());
    let by_header = || Rule::new(roomy_quota(), |req| req.header("user-id"));
    let admitted = |layer: RateLimitLayer| allocations_through(layer, StatusCode::OK);
    assert_eq!(admitted(by_address()), 0);
    assert_eq!(admitted(RateLimitLayer::all([by_header()]).wait()), 0);
    assert_eq!(
        admitted(RateLimitLayer::all([by_header(), by_header(), Rule::global(roomy_quota())])),
        0
    );
    assert_eq!(admitted(RateLimitLayer::all((0..8).map(|_| by_header())).wait()), 0);
    let plan = Rate::per_day(1_000).calendar_window();
    assert_eq!(admitted(RateLimitLayer::all([by_header().quota(move |_| Some(plan))])), 0);
    assert_eq!(allocations_through(ConcurrencyLayer::global(1), StatusCode::OK), 0);
    let shield = ConcurrencyLayer::adaptive().priority(|_| Priority::Low);
    let shield = (layer_fn(PastAYield), shield.fair_by(|req| req.header("user-id")));
    assert_eq!(allocations_through(shield, StatusCode::OK), 0);
    // Two of these are the response's header map.
    assert_eq!(admitted(by_address().quota_headers(QuotaHeaders::Draft12)), 4);
    // Three of these are the response's extensions, which hold the refusal.
    let spent = RateLimitLayer::new(Rate::per_minute(1), |req| req.client_ip());
    assert_eq!(allocations_through(spent, StatusCode::TOO_MANY_REQUESTS), 7);
    let spent = Rule::new(Rate::per_minute(1), |req| req.client_ip());
    let impatient = RateLimitLayer::all([by_header(), spent]).wait_up_to(Duration::from_secs(1));
    assert_eq!(allocations_through(impatient, StatusCode::TOO_MANY_REQUESTS), 7);

    let any_request = RateLimiter::new("any", roomy_quota()).layer(|key: &u32| *key);
    let mut service = any_request.layer(service_fn(async |_| Ok::<_, Infallible>(())));
    at_once(service.call(1)).unwrap();
    assert_eq!(allocations(|| at_once(service.call(1)).unwrap()), 0);

    let rate = Rate::per_hour(100);
    let key = "a-key-as-long-as-a-uuid-with-dashes!";
    for quota in
        [rate.into(), rate.pay_later(), rate.warm_up(Duration::from_secs(1)), rate.fixed_window()]
    {
        let limiter = RateLimiter::new("direct", quota);
        at_once(limiter.try_acquire(key)).unwrap();
        // The first refusal for each reason registers a metric.
        assert!((0..200).any(|_| at_once(limiter.try_acquire("another key")).is_err()));
        assert_eq!(
            allocations(|| (0..200).for_each(|_| drop(at_once(limiter.try_acquire(key))))),
            0,
            "{quota}"
        );
    }
    // A count that needed a box would take one allocation for each key, not one for each growth.
    for text in [
        "1,000,003/30day",
        "1,073,741,824/day",
        "7/s pay-later",
        "999,999,999,999/100day fixed",
        "1000/30day calendar offset=16h",
    ] {
        let backend = LocalBackend::builder().max_keys(1_000).build();
        let quota: Quota = text.parse().unwrap();
        let limiter = RateLimiter::builder("rows", quota).backend(backend).build();
        let fill = || (0..1_000).for_each(|key| at_once(limiter.try_acquire(key)).unwrap());
        assert!(allocations(fill) < 50, "{quota}");
    }
    let slots = ConcurrencyLimiter::new("direct", 1);
    drop(at_once(slots.acquire(key)));
    assert_eq!(allocations(|| drop(at_once(slots.acquire(key)))), 0);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(decisions_from_a_stock_allocate_nothing());
    println!("the hot paths allocate no more than is documented");
}
