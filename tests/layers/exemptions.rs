//! Requests that a whole rate layer lets by.

use axum::{Extension, Router, routing::get};
use ipnet::IpNet;
use tower_weir::{Charges, MissingKey, QuotaHeaders, Rate, RateLimitLayer, Rule};

use crate::support::{app, by_user, from_peer, send, statuses, to};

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
