//! Proxies whose addresses are unknown.

use axum::http::request::Builder;
use tower_weir::{ErrorKind, Rate, RateLimitLayer, TrustedProxies};

use crate::support::{Log, app, from_peer, key_of, send, statuses, to};

async fn client(hops: usize, header: &str, lines: &[&str], request: Builder) -> Option<String> {
    let proxies = TrustedProxies::by_hops(header, hops).unwrap();
    let request = lines.iter().fold(request, |request, line| request.header(header, *line));
    key_of(move |req| req.forwarded_ip(&proxies), request).await.map(|key| key.to_string())
}

#[tokio::test]
async fn the_client_is_so_many_hops_from_the_right_whoever_the_peer_is() {
    let log = Log::start();
    for (hops, header, lines) in [
        (1, "x-forwarded-for", &["198.51.100.1, 203.0.113.7"][..]),
        (1, "x-forwarded-for", &["\", ,", "203.0.113.7:4711"]),
        (2, "x-forwarded-for", &["198.51.100.1, 203.0.113.7", "192.0.2.9"]),
        (2, "x-forwarded-for", &["203.0.113.7, unix:"]),
        (2, "forwarded", &["for=198.51.100.1, for=203.0.113.7, for=_lb"]),
    ] {
        for request in [to("/"), from_peer("192.0.2.200")] {
            assert_eq!(
                client(hops, header, lines, request).await.unwrap(),
                "203.0.113.7",
                "{lines:?}"
            );
        }
    }
    assert_eq!(log.warnings(), [""; 0]);
}

#[tokio::test]
async fn without_that_hop_the_peer_counts_and_without_a_peer_the_key_is_missing() {
    for (hops, lines) in [
        (1, &[][..]),
        (1, &["198.51.100.1, unknown"]),
        (1, &["198.51.100.1,"]),
        (2, &["203.0.113.7"]),
        (usize::MAX, &["198.51.100.1, 203.0.113.7"]),
    ] {
        let client = async |request| client(hops, "x-forwarded-for", lines, request).await;
        assert_eq!(client(from_peer("192.0.2.200")).await.unwrap(), "192.0.2.200", "{lines:?}");
        assert_eq!(client(to("/")).await, None, "{lines:?}");
    }
}

#[tokio::test]
async fn a_proxy_that_leaves_the_header_out_is_warned_of_once() {
    let (log, proxies) = (Log::start(), TrustedProxies::by_hops("X-Real-IP", 1).unwrap());
    let app = app(RateLimitLayer::new(Rate::per_day(2), move |req| req.forwarded_ip(&proxies)));
    assert_eq!(statuses(&app, ["/"; 3].map(to)).await, [200, 200, 429]);
    let [warning] = &log.warnings()[..] else { panic!("not one warning") };
    assert!(warning.contains("by_hops") && warning.contains("x-real-ip"), "{warning}");
}

#[tokio::test]
async fn proxies_by_network_with_no_peer_are_a_500_that_names_by_hops() {
    let proxies = TrustedProxies::new("x-forwarded-for", ["127.0.0.1"]).unwrap();
    let app = app(RateLimitLayer::new(Rate::per_day(2), move |req| req.forwarded_ip(&proxies)));
    let answer = send(&app, to("/").header("x-forwarded-for", "203.0.113.7")).await;
    assert!(answer.status == 500 && answer.body.contains("by_hops"), "{answer:?}");
}

#[test]
fn trusting_every_address_is_warned_of_however_it_is_written() {
    let log = Log::start();
    for (networks, warnings) in [
        (&["0.0.0.0/0"][..], 1),
        (&["10.0.0.0/8", "::/0"], 1),
        (&["0.0.0.0/0", "::/0"], 1),
        (&["128.0.0.0/1", "0.0.0.0/1"], 1),
        (&["::ffff:0:0/96"], 1),
        (&["2000::/3"], 1),
        (&["0.0.0.0", "10.0.0.0/8", "::1", "fc00::/7", "2400:cb00::/32"], 0),
        (&[], 0),
    ] {
        TrustedProxies::new("x-forwarded-for", networks).unwrap();
        let logged = log.warnings();
        assert_eq!(logged.len(), warnings, "{networks:?}");
        assert!(logged.iter().all(|warning| warning.contains("by_hops")));
    }
}

#[test]
fn no_hops_or_a_wrong_header_name_is_an_error_that_says_which() {
    for (header, hops, at_fault) in [("x-real-ip", 0, "hops 0"), ("X Real IP", 1, "\"X Real IP\"")]
    {
        let error = TrustedProxies::by_hops(header, hops).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidConfig);
        assert!(error.to_string().contains(at_fault), "{error}");
    }
}
