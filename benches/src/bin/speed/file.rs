//! A request's time under the rules of a file, beside the same rules in code.

use std::{fmt::Write, time::Instant};

use axum::{
    Router,
    body::Body,
    routing::{MethodRouter, get},
};
use http::{Request, StatusCode};
use tower::Layer;
use tower_weir::{ConcurrencyLayer, RateLimitLayer, Rule, config::Limits};
use tower_weir_benches::{
    roomy_quota,
    services::{Bare, requests, serve},
    table::{Target, interleave, row},
};

const ROUNDS: usize = 101;
const BATCHES: usize = 20;

/// So many routes get requests, however many there are, so that each side has as much to keep in the cache.
const BUSY_ROUTES: usize = 40;

/// What each route has besides its own quota by address.
#[derive(Clone, Copy, PartialEq)]
enum Also {
    Nothing,
    /// One quota by header for all routes, and slots of its own.
    SiteQuotaAndSlots,
}

/// Plain segments and parameters are mixed, as in a real API.
fn route(number: usize) -> String {
    let ending = ["", "/{id}", "/search", "/{id}/files/{*path}"][number % 4];
    format!("/api/things-{}{ending}", number / 4)
}

fn file(routes: usize, also: Also) -> Limits {
    let (mut text, quota) = (String::new(), roomy_quota());
    let mut add =
        |name: String, settings: String| writeln!(text, "[rule.{name}]\n{settings}").expect("text");
    for number in 0..routes {
        // In code, the route for a search has only its own layers.
        let except = if number % 4 == 1 {
            format!("except = '{}'", route(number + 1))
        } else {
            String::new()
        };
        let scope = format!("path = '{}'\n{except}\nmethod = 'GET'", route(number));
        add(format!("rate-{number}"), format!("{scope}\nkey = 'ip'\nquota = '{quota}'"));
        if also != Also::Nothing {
            add(format!("slots-{number}"), format!("{scope}\nkey = 'all'\nslots = 100"));
        }
    }
    if also != Also::Nothing {
        add("site".into(), format!("key = 'header:user-id'\nquota = '{quota}'"));
    }
    Limits::builder().parse(&text).expect("a valid file")
}

fn router(routes: usize, handler: impl Fn() -> MethodRouter) -> Router {
    (0..routes).fold(Router::new(), |router, number| router.route(&route(number), handler()))
}

/// Each route has one layer, or one tuple of them, which is the quickest way to write it.
fn in_code(routes: usize, also: Also) -> Router {
    let site = tower_weir::RateLimiter::new("site", roomy_quota());
    let own = || Rule::new(roomy_quota(), |req| req.client_ip());
    router(routes, || match also {
        Also::Nothing => get(async || ()).layer(RateLimitLayer::all([own()])),
        Also::SiteQuotaAndSlots => {
            let rates = RateLimitLayer::all([own(), Rule::new(&site, |req| req.header("user-id"))]);
            get(async || ()).layer((rates, ConcurrencyLayer::global(100)))
        }
    })
}

fn batch(routes: usize) -> Vec<Request<Body>> {
    let mut batch = requests();
    for (at, request) in batch.iter_mut().enumerate() {
        let number = at % BUSY_ROUTES / 4 * (routes / BUSY_ROUTES) * 4 + at % 4;
        let path = route(number).replace("{id}", "1234").replace("{*path}", "a/b.txt");
        *request.uri_mut() = path.parse().expect("a path");
    }
    batch
}

/// Nanoseconds for each request.
fn timing<B>(
    mut service: impl tower::Service<
        Request<Body>,
        Response = http::Response<B>,
        Error = std::convert::Infallible,
    >,
    routes: usize,
) -> impl FnMut() -> f64 {
    move || {
        let mut once = || {
            let mut batch = batch(routes);
            let (count, started) = (batch.len(), Instant::now());
            serve(&mut service, &mut batch, StatusCode::OK);
            started.elapsed().as_nanos() as f64 / count as f64
        };
        // This brings it back into the cache, which another contender has had.
        once();
        (0..BATCHES).map(|_| once()).sum::<f64>() / BATCHES as f64
    }
}

pub fn run() {
    for (also, note) in
        [(Also::Nothing, "a quota"), (Also::SiteQuotaAndSlots, "two quotas and slots")]
    {
        for routes in [40, 4_000] {
            let limits = file(routes, also);
            let ours = router(routes, || get(async || ())).layer(limits.layer());
            // As `axum::serve` does, so that no handler is boxed anew for each request.
            let [mut ours, mut theirs] =
                [ours, in_code(routes, also)].map(|it| timing(it.with_state(()), routes));
            let [ours, theirs] = interleave(ROUNDS, [&mut ours, &mut theirs]);
            let matched = limits.rule_names().len() - limits.unmatched().len();
            assert_eq!(
                matched,
                if also == Also::Nothing { BUSY_ROUTES } else { 2 * BUSY_ROUTES + 1 }
            );
            let work = format!("a request under a file, {routes} routes, each with {note}");
            row(&work, "ns", &ours, "the same in code", &theirs, Target::AtMost(1.3));
        }
    }
    let alone = |routes| timing(file(routes, Also::Nothing).layer().layer(Bare::default()), routes);
    let one_layer =
        RateLimitLayer::new(roomy_quota(), |req| req.client_ip()).layer(Bare::default());
    let [many, few, one] =
        interleave(ROUNDS, [&mut alone(4_000), &mut alone(40), &mut timing(one_layer, 40)]);
    row("… with no router, 4,000 rules", "ns", &many, "40 rules", &few, Target::AtMost(1.3));
    row(
        "… with no router, 40 rules",
        "ns",
        &few,
        "one layer, which matches no path",
        &one,
        Target::None,
    );
}
