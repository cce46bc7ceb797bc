//! Which rules a request meets.

use std::collections::BTreeSet;

use axum::{
    Extension, Router,
    extract::{RawPathParams, Request},
    middleware::map_request,
    routing::{any, get},
};
use fastrand::Rng;
use tower::Layer;
use tower_weir::{Charges, Key, config::Limits};

use crate::support::{app, from, limits, met, send, text, to, verdict};

const ROOMY: &str = "quota = '1M/day fixed'";

fn any_pattern(random: &mut Rng, first_param: usize) -> String {
    const PLAIN: [&str; 9] = ["a", "b", "ab", "a.b", "%61", "", "{{a}}", "é", "a:b"];
    let (mut pattern, segments) = (String::new(), random.usize(1..=4));
    for at in 0..segments {
        let name = format!("p{}", first_param + at);
        pattern += &match random.u8(..10) {
            0..=1 => format!("/{{{name}}}"),
            2 => format!("/a{{{name}}}"),
            3..=5 if at + 1 == segments => {
                format!("/{}{{*{name}}}", ["", "", "a"][random.usize(..3)])
            }
            _ => format!("/{}", random.choice(PLAIN).unwrap()),
        };
    }
    pattern
}

fn any_path(random: &mut Rng, patterns: &[String]) -> String {
    const SPELLINGS: [&str; 16] = [
        "a", "b", "ab", "a.b", "%61", "", "{a}", "é", "%C3%A9", "a:b", "A", ".", "..", "a%2Fb",
        "a;b", "a/b",
    ];
    let mut path = String::new();
    for segment in random.choice(patterns).unwrap().split('/').skip(1) {
        let keeps = !segment.contains('p') && random.u8(..6) > 0;
        let other = random.choice(SPELLINGS).unwrap();
        path += &format!("/{}", if keeps { segment.replace("{{a}}", "{a}") } else { other.into() });
    }
    path + ["", "", "", "", "/", "/a", "?a=/b"][random.usize(..7)]
}

/// The last parameter that axum finds, or `None` if the path is not for this pattern.
async fn route_alone(pattern: &str, path: &str) -> Option<String> {
    let last = async |params: RawPathParams| params.iter().last().map_or("", |it| it.1).to_owned();
    let response = send(&Router::new().route(pattern, get(last)), to(path)).await;
    if response.status() == 404 { None } else { Some(text(response).await) }
}

fn last_param(pattern: &str) -> Option<&str> {
    pattern.rfind('p').map(|at| &pattern[at..at + 2])
}

#[tokio::test]
async fn a_request_meets_exactly_the_rules_whose_routes_axum_would_send_it_to_with_their_parameters()
 {
    let (mut hits, mut overlaps) = (0, 0);
    for seed in 0..150 {
        let mut random = Rng::with_seed(seed);
        let patterns =
            Vec::from_iter((0..random.usize(1..16)).map(|_| any_pattern(&mut random, 0)));
        let rule = |(at, pattern): (usize, &String)| {
            let key = last_param(pattern).map_or("all".into(), |name| format!("param:{name}"));
            format!("[rule.{at:02}]\npath = '{pattern}'\nkey = '{key}'\n{ROOMY}\n")
        };
        let limits = limits(&String::from_iter(patterns.iter().enumerate().map(rule)));
        let app = Router::new().fallback(met).layer(limits.layer());
        for _ in 0..30 {
            let (path, mut expected) = (any_path(&mut random, &patterns), Vec::new());
            let found = text(send(&app, to(&path)).await).await;
            for (at, pattern) in patterns.iter().enumerate() {
                let Some(param) = route_alone(pattern, &path).await else { continue };
                expected.push(format!("{at:02}"));
                let limiter = limits.rate_limiter(&format!("{at:02}")).unwrap();
                let key = if param.is_empty() { Key::SHARED } else { param.into() };
                assert_eq!(limiter.status(&key).await.unwrap().used(), 1, "{pattern} for {path}");
                limiter.reset(key).await.unwrap();
            }
            assert_eq!(found, expected.join(" "), "seed {seed}: {path} among {patterns:?}");
            (hits, overlaps) = (hits + expected.len(), overlaps + usize::from(expected.len() > 1));
        }
    }
    assert!(hits > 2_000 && overlaps > 500, "{hits} and {overlaps}");
}

#[tokio::test]
async fn no_spelling_reaches_a_route_and_misses_its_rule_wherever_the_layer_is_nested() {
    let mut reached = 0;
    for seed in 0..1_500 {
        let mut random = Rng::with_seed(seed);
        let prefixes = [(); 2].map(|()| random.choice(["/a", "/a/b", "/{x}", "/b/{y}"]).unwrap());
        let route = any_pattern(&mut random, 0);
        let (depth, is_service) = (random.usize(1..=2), random.bool());
        let whole = prefixes[..depth].concat() + if route == "/" { "" } else { &route };
        // Outside a nested service, its root is a route like any other, and what it nests is hidden.
        let (own, least_depth) = match is_service {
            true => (format!("['{whole}', '{}']", prefixes[..depth].concat() + &route), depth - 1),
            false => (format!("'{whole}'"), 0),
        };
        let limits = limits(&format!(
            "[rule.own]\npath = {own}\nkey = 'all'\n{ROOMY}\n[rule.other]\nexcept = {own}\nkey = 'all'\n{ROOMY}"
        ));
        let (layer_depth, mut app) =
            (random.usize(least_depth..=depth), Router::new().route(&route, get(met)));
        for at in (0..=depth).rev() {
            if at == layer_depth {
                app = app.layer(limits.layer());
            }
            app = match at.checked_sub(1).map(|at| prefixes[at]) {
                Some(prefix) if is_service => Router::new().nest_service(prefix, app),
                Some(prefix) => Router::new().nest(prefix, app),
                None => app,
            };
        }
        for _ in 0..20 {
            let mut path = any_path(&mut random, &[whole.replace(['x', 'y'], "p")]);
            if let (0, Some((at, _))) =
                (random.u8(..4), path.match_indices('/').nth(random.usize(..5)))
            {
                path.insert(at, '/');
            }
            let response = send(&app, to(&path)).await;
            if response.status() == 200 {
                let met = text(response).await;
                let is_right = met == "own" || (path.contains("//") && met == "other own");
                assert!(
                    is_right,
                    "seed {seed}: {path} for {whole}, with the layer at {layer_depth}: {met:?}"
                );
                reached += 1;
            }
        }
    }
    assert!(reached > 2_000, "{reached}");
}

#[tokio::test]
async fn the_slash_that_a_nested_service_drops_gains_nothing_and_an_unknown_path_meets_no_rule() {
    let limits =
        limits("[rule.login]\npath = ['/api/login', '/app/login']\nkey = 'path'\nquota = '1/day'");
    let inner = || Router::new().route("/login", get(async || "ok"));
    let app =
        Router::new().nest_service("/api", inner()).nest("/app", inner()).layer(limits.layer());
    for (path, status) in
        [("/api/login", 200), ("/api//login", 429), ("/app/login", 200), ("/app//login", 404)]
    {
        assert_eq!(send(&app, to(path)).await.status(), status, "{path}");
    }
}

#[tokio::test]
async fn a_path_that_is_rewritten_outside_the_layer_counts_as_it_is_routed() {
    let limits = limits("[rule.login]\npath = '/api/login'\nkey = 'all'\nquota = '0/s'");
    let lower_case = async |mut request: Request| {
        *request.uri_mut() = request.uri().path().to_lowercase().parse().unwrap();
        request
    };
    let inner = Router::new().route("/login", get(async || "ok")).layer(limits.layer());
    let app = Router::new().nest_service("/api", map_request(lower_case).layer(inner));
    assert_eq!(verdict(&app, to("/api/LOGIN")).await, "login");
}

async fn rules_met(limits: &Limits, request: axum::http::request::Builder) -> String {
    text(send(&Router::new().fallback(any(met)).layer(limits.layer()), request).await).await
}

#[tokio::test]
async fn a_get_rule_covers_head_and_no_other_method() {
    let limits = limits("[rule.read]\nmethod = ['get', 'Delete']\nkey = 'all'\nquota = '0/s'");
    for (method, expected) in
        [("GET", "read"), ("HEAD", "read"), ("DELETE", "read"), ("POST", "ok")]
    {
        assert_eq!(verdict(&app(&limits), to(&format!("{method} /"))).await, expected, "{method}");
    }
}

#[tokio::test]
async fn path_method_and_address_all_have_to_match_and_either_exempts() {
    let limits = limits(&format!(
        "[exempt]\npath = '/health/{{*any}}'\naddress = ['198.51.100.7', '2001:db8:e::/48']\n\
         [rule.all]\nkey = 'all'\n{ROOMY}\n\
         [rule.api]\npath = ['/api/{{*rest}}', '/api/{{one}}']\nexcept = '/api/export'\nkey = 'all'\n{ROOMY}\n\
         [rule.net]\naddress = ['10.0.0.0/8', '10.1.0.0/16', '::/0']\nkey = 'all'\n{ROOMY}\n\
         [rule.post]\npath = '/api/{{*rest}}'\nmethod = 'POST'\naddress = '10.1.0.0/16'\nkey = 'all'\n{ROOMY}"
    ));
    for (address, request, expected) in [
        ("192.0.2.1", "/", "all"),
        ("192.0.2.1", "OPTIONS *", "all"),
        ("192.0.2.1", "POST /api/x", "all api"),
        ("192.0.2.1", "http://shop.example/api/export?x", "all"),
        ("10.2.0.1", "POST /api/x", "all api net"),
        ("::ffff:10.1.0.1", "POST /api/export", "all net post"),
        ("10.1.0.1", "/api/export", "all net"),
        ("2001:db8::1", "/", "all net"),
        ("10.1.0.1", "/health/live", ""),
        ("10.1.0.1", "/%68ealth/live", "all net"),
        ("198.51.100.7", "/api/x", ""),
        ("2001:db8:e:1::1", "/api/x", ""),
    ] {
        assert_eq!(
            rules_met(&limits, from(address, to(request))).await,
            expected,
            "{address} {request}"
        );
    }
}

#[tokio::test]
async fn many_rules_for_one_path_are_told_apart_by_address() {
    let rule = |at: u32| {
        let network = std::net::Ipv4Addr::from_bits(0x0a00_0000 + (at << 8));
        format!("[rule.{at}]\npath = '/api'\naddress = '{network}/24'\nkey = 'all'\n{ROOMY}\n")
    };
    let small = tower_weir::LocalBackend::builder().max_keys(1);
    let limits = Limits::builder().local(small).expose_charges();
    let limits = limits.parse(&String::from_iter((0..1_000).map(rule))).unwrap();
    assert_eq!(rules_met(&limits, from("10.2.1.255", to("/api"))).await, "513");
    assert_eq!(rules_met(&limits, from("10.4.0.0", to("/api"))).await, "");
    assert_eq!(limits.unmatched().len(), 999);
}

#[tokio::test]
async fn behind_proxies_keys_addresses_and_exemptions_are_the_forwarded_ones() {
    for trust in ["trusted = '10.0.0.0/8'", "hops = 1"] {
        let limits = limits(&format!(
            "[proxies]\nheader = 'X-Forwarded-For'\n{trust}\n[exempt]\naddress = '198.51.100.7'\n\
             [rule.ip]\naddress = '203.0.113.0/24'\nkey = 'ip'\nquota = '1/day'"
        ));
        let mut verdicts = Vec::new();
        for forwarded in ["203.0.113.1", "198.51.100.7, 203.0.113.1", "203.0.113.2", "198.51.100.7"]
        {
            let request = from("10.0.0.1", to("/")).header("x-forwarded-for", forwarded);
            verdicts.push(verdict(&app(&limits), request).await);
        }
        assert_eq!(verdicts, ["ok", "ip", "ok", "ok"], "{trust}");
    }
}

#[tokio::test]
async fn with_no_peer_address_only_a_request_that_needs_one_is_told_the_fix() {
    let limits = limits(
        "[exempt]\npath = '/health'\n[rule.net]\npath = ['/net', '/health']\naddress = '10.0.0.0/8'\nkey = 'all'\nslots = 1",
    );
    for (path, status) in [("/health", 200), ("/other", 200), ("/net", 500)] {
        let response = send(&app(&limits), Request::get(path)).await;
        assert_eq!(response.status(), status, "{path}");
        assert_eq!(text(response).await.contains("connect_info"), status == 500);
    }
}

#[tokio::test]
async fn the_order_of_the_file_means_nothing() {
    let mut rules =
        ["a", "b", "c"].map(|name| format!("[rule.{name}]\nkey = 'all'\nquota = '1/day fixed'\n"));
    let mut outcomes = BTreeSet::new();
    for _ in 0..3 {
        rules.rotate_left(1);
        let clock = tower_weir::LocalBackend::builder().clock(tower_weir::ManualClock::new());
        let limits =
            Limits::builder().local(clock).expose_charges().parse(&rules.concat()).unwrap();
        let count =
            async |Extension(charges): Extension<Charges>| charges.iter().count().to_string();
        let app = Router::new().fallback(count).layer(limits.layer());
        outcomes.insert([verdict(&app, to("/")).await, verdict(&app, to("/")).await]);
    }
    assert_eq!(Vec::from_iter(outcomes), [["3", "a"]]);
}
