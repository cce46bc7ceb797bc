//! Requests that a rule or a whole layer lets by.

use axum::{Extension, Router, routing::get};
use ipnet::IpNet;
use tower_weir::{
    Charges, ConcurrencyLayer, Head, MissingKey, QuotaHeaders, Rate, RateLimitLayer, Rule,
};

use crate::support::{Log, app, by_user, from_peer, send, statuses, to};

fn outside_the_office(layer: RateLimitLayer) -> RateLimitLayer {
    let office: IpNet = "192.0.2.0/28".parse().unwrap();
    layer.exempt(move |req| req.client_addr().is_some_and(|address| office.contains(&address)))
}

#[tokio::test]
async fn an_exempt_request_passes_every_rule_uncounted_and_a_rules_own_exemption_stays() {
    let app = app(outside_the_office(RateLimitLayer::all([
        Rule::global(Rate::per_day(1)).exempt(|req| req.uri.query() == Some("free")),
        Rule::new(Rate::per_day(9), by_user).on_missing_key(MissingKey::Refuse),
    ])));
    let office = ["192.0.2.1", "::ffff:192.0.2.1", "192.0.2.15"].map(from_peer);
    assert_eq!(statuses(&app, office).await, [200; 3]);
    let stranger = |uri| from_peer("192.0.2.16").uri(uri).header("user-id", "eve");
    assert_eq!(statuses(&app, ["/", "/", "/?free"].map(stranger)).await, [200, 429, 200]);
}

#[tokio::test]
async fn an_exempt_request_has_no_quota_headers_and_its_handler_still_finds_its_charges() {
    let count = async |Extension(charges): Extension<Charges>| charges.iter().count().to_string();
    let layer = RateLimitLayer::global(Rate::per_day(1)).expose_charges();
    let layer = outside_the_office(layer.quota_headers(QuotaHeaders::Draft8));
    let app = Router::new().route("/", get(count)).layer(layer);
    let answer = send(&app, from_peer("192.0.2.1")).await;
    assert_eq!((answer.status, &*answer.body, answer.header("ratelimit")), (200, "0", None));
}

#[tokio::test]
async fn an_exemption_by_an_address_that_the_server_does_not_give_is_a_500() {
    let layer = || RateLimitLayer::global(Rate::per_day(9));
    for layer in [outside_the_office(layer()), layer().exempt(|req| req.client_addr().is_none())] {
        assert_eq!(send(&app(layer), to("/")).await.status, 500);
    }
}

fn at(path: &'static str) -> impl Fn(&mut Head) -> bool {
    move |req| req.uri.path() == path
}

#[tokio::test]
async fn a_second_exemption_replaces_the_first_with_a_warning_that_says_where() {
    let (log, closed) = (Log::start(), Rate::per_day(0));
    let rule = Rule::global(closed).exempt(at("/old")).exempt(at("/"));
    for (app, refused) in [
        (app(RateLimitLayer::all([rule])), 429),
        (app(RateLimitLayer::global(closed).exempt(at("/old")).exempt(at("/"))), 429),
        (app(ConcurrencyLayer::global(0).exempt(at("/old")).exempt(at("/"))), 503),
    ] {
        assert_eq!(statuses(&app, ["/old", "/"].map(to)).await, [refused, 200]);
    }
    let warnings = log.warnings();
    assert_eq!(warnings.len(), 3);
    for warning in warnings {
        assert!(warning.contains("replaces the first") && warning.contains(file!()), "{warning}");
    }
}

#[tokio::test]
async fn one_exemption_on_a_rule_and_one_on_each_clone_of_its_layer_are_not_warned_of() {
    let log = Log::start();
    let layer = RateLimitLayer::all([Rule::global(Rate::per_day(0)).exempt(at("/"))]);
    for (path, expected) in [("/a", [200, 404, 429]), ("/b", [200, 429, 404])] {
        let app = app(layer.clone().exempt(at(path)));
        assert_eq!(statuses(&app, ["/", "/a", "/b"].map(to)).await, expected);
    }
    assert_eq!(log.warnings(), [""; 0]);
}
