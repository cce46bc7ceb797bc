//! Limits by `path_param` or `route` on a router whose routes they cannot all see.

use axum::{Router, routing::get};
use tower_weir::{ConcurrencyLayer, Head, Key, MissingKey, Rate, RateLimitLayer, Rule};

use crate::support::{Log, from_peer, statuses};

type Find = fn(&mut Head) -> Option<Key>;

const BY_SKU: Find = |req| req.path_param("sku");
const BY_ROUTE: Find = |req| req.route().zip(req.client_ip()).map(Key::from);

fn shop() -> Router {
    Router::new().route("/sku/{sku}", get(async || "ok"))
}

fn site() -> Router {
    Router::new().route("/", get(async || "home")).nest_service("/shop", shop())
}

fn one_a_day(find: Find) -> RateLimitLayer {
    RateLimitLayer::new(Rate::per_day(1), find)
}

/// Alice twice, and then Bob.
async fn visit(app: &Router, path: &str) -> Vec<u16> {
    statuses(app, ["192.0.2.1", "192.0.2.1", "192.0.2.2"].map(|peer| from_peer(peer).uri(path)))
        .await
}

#[track_caller]
fn assert_one_warning(log: &Log) {
    let [warning] = &log.warnings()[..] else { panic!("not one warning") };
    assert!(warning.contains("nest_service") && warning.contains("Router::nest"), "{warning}");
}

#[tokio::test]
async fn a_service_that_a_limit_by_path_parameter_cannot_see_into_is_warned_of_once() {
    let log = Log::start();
    for (routes, path) in [
        (site(), "/shop/sku/1"),
        (Router::new().nest("/eu", site()), "/eu/shop/sku/1"),
        (Router::new().nest_service("/{region}", shop()), "/eu/sku/1"),
        (Router::new().fallback_service(shop()), "/sku/1"),
    ] {
        assert_eq!(visit(&routes.layer(one_a_day(BY_SKU)), path).await, [200; 3], "{path}");
        assert_one_warning(&log);
    }
}

#[tokio::test]
async fn a_limit_by_route_whose_clients_share_one_budget_there_is_warned_of_once() {
    let log = Log::start();
    assert_eq!(visit(&site().layer(one_a_day(BY_ROUTE)), "/shop/sku/1").await, [200, 429, 429]);
    assert_one_warning(&log);
}

#[tokio::test(start_paused = true)]
async fn every_kind_of_layer_warns() {
    let log = Log::start();
    let passing = Rule::new(Rate::per_day(1), BY_ROUTE).on_missing_key(MissingKey::Pass);
    let two = [Rule::new(Rate::per_day(1), BY_SKU), Rule::new(Rate::per_day(9), BY_ROUTE)];
    for app in [
        site().route_layer(one_a_day(BY_SKU)),
        site().layer(RateLimitLayer::all([passing])),
        site().layer(RateLimitLayer::all(two)),
        site().layer(ConcurrencyLayer::new(1, BY_SKU)),
        site().layer(ConcurrencyLayer::new(1, BY_ROUTE)),
    ] {
        assert_eq!(visit(&app, "/shop/sku/1").await, [200; 3]);
        assert_one_warning(&log);
    }
    // An unknown URL spends the shared budget, so the one request that shows the fault has to wait.
    let app = site().layer(one_a_day(BY_ROUTE).wait());
    let requests = ["/nowhere", "/shop/sku/1"].map(|path| from_peer("192.0.2.1").uri(path));
    assert_eq!(statuses(&app, requests).await, [404, 200]);
    assert_one_warning(&log);
}

#[tokio::test]
async fn unknown_urls_and_routes_without_the_parameter_are_not_warned_of() {
    let log = Log::start();
    for find in [BY_SKU, BY_ROUTE] {
        let roomy = || RateLimitLayer::new(Rate::per_day(99), find);
        let app = site().layer(roomy());
        for (path, status) in [("/", 200), ("/nowhere", 404), ("/shop/nowhere", 404), ("*", 404)] {
            assert_eq!(visit(&app, path).await, [status; 3], "{path}");
        }
        let flooded = site().layer(RateLimitLayer::global(Rate::per_day(1))).layer(roomy());
        assert_eq!(visit(&flooded, "/nowhere").await, [404, 429, 429]);
    }
    assert_eq!(log.warnings(), [""; 0]);
}

#[tokio::test]
async fn each_fix_makes_the_limit_hold_with_no_warning() {
    let log = Log::start();
    let or_shared: Find = |req| Some((req.route().unwrap_or(Key::SHARED), req.client_ip()?).into());
    for (app, expected) in [
        (Router::new().nest("/shop", shop()).layer(one_a_day(BY_SKU)), [200, 429, 429]),
        (Router::new().nest_service("/shop", shop().layer(one_a_day(BY_SKU))), [200, 429, 429]),
        (Router::new().nest_service("/shop", shop().layer(one_a_day(BY_ROUTE))), [200, 429, 200]),
        (site().layer(one_a_day(or_shared)), [200, 429, 200]),
    ] {
        assert_eq!(visit(&app, "/shop/sku/1").await, expected);
    }
    let with_page = shop().fallback(async || "a page").route_layer(one_a_day(BY_SKU));
    assert_eq!(visit(&with_page, "/about").await, [200; 3]);
    assert_eq!(log.warnings(), [""; 0]);
}
