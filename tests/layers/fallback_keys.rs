//! Keys that are a path parameter or else something else, on routes without the parameter.

use std::net::IpAddr;

use axum::{Router, http::Method, routing::get};
use tower_weir::{
    ConcurrencyLayer, Head, Key, MissingKey, Rate, RateLimitLayer, RateLimiter, Rule,
};

use crate::support::{by_user, from_user, statuses, to};

type Find = fn(&mut Head) -> Option<Key>;

#[derive(Clone)]
struct User(u64);

fn org(req: &mut Head) -> Option<Key> {
    req.path_param("org")
}

fn signed_in(req: &mut Head) -> Option<Key> {
    req.extensions.get::<User>().map(|user| user.0.into())
}

fn number(key: Option<Key>) -> Option<Key> {
    key?.parse::<u8>().map(Key::from)
}

const WITH_A_FALLBACK: [Find; 13] = [
    |req| org(req).or_else(|| by_user(req)),
    |req| by_user(req).or_else(|| org(req)),
    |req| org(req).or(by_user(req)),
    |req| req.bearer().or_else(|| org(req)),
    |req| req.query("org").or_else(|| org(req)),
    |req| req.cookie("org").or_else(|| org(req)),
    |req| req.host().or_else(|| org(req)),
    |req| number(by_user(req)).or_else(|| org(req)),
    |req| org(req).or_else(|| by_user(req)?.parse::<IpAddr>().map(Key::from)),
    |req| org(req).or_else(|| signed_in(req)),
    |req| org(req).or_else(|| req.path_param("team")).or_else(|| signed_in(req)),
    |req| org(req).or_else(|| signed_in(req)).zip(req.path()).map(Key::from),
    |req| org(req).or_else(|| by_user(req)).zip(req.route()).map(Key::from),
];

const NEEDING_THE_PARAMETER: [Find; 11] = [
    org,
    |req| number(org(req)),
    |req| by_user(req).zip(org(req)).map(Key::from),
    |req| org(req).zip(by_user(req)).map(Key::from),
    |req| org(req).zip(signed_in(req)).map(Key::from),
    |req| signed_in(req).zip(org(req)).map(Key::from),
    |req| org(req).or_else(|| req.path_param("team")),
    |req| Some((by_user(req).unwrap_or(Key::SHARED), org(req)?).into()),
    |req| if req.method == Method::GET { org(req) } else { by_user(req) },
    |req| req.path_param("team").zip(org(req).or_else(|| signed_in(req))).map(Key::from),
    // The server gives no address, which only stand-ins get far enough to ask for.
    |req| org(req).zip(by_user(req)).and_then(|_| req.client_ip()),
];

fn routes() -> Router {
    let ok = || get(async || "ok");
    Router::new().route("/", ok()).route("/orgs/{org}", ok()).route("/users/{id}", ok())
}

fn one_a_day(find: Find, choice: MissingKey) -> Router {
    routes().layer(RateLimitLayer::all([Rule::new(Rate::per_day(1), find).on_missing_key(choice)]))
}

#[tokio::test]
async fn a_request_with_neither_the_parameter_nor_its_fallback_has_a_missing_key() {
    for (at, find) in WITH_A_FALLBACK.into_iter().enumerate() {
        for (choice, expected) in [
            (MissingKey::Share, [200, 429, 200]),
            (MissingKey::Pass, [200, 200, 200]),
            (MissingKey::Refuse, [429, 429, 200]),
        ] {
            let requests = ["/", "/users/7", "/orgs/acme"].map(to);
            let seen = statuses(&one_a_day(find, choice), requests).await;
            assert_eq!(seen, expected, "closure {at}, {choice:?}");
        }
        let slots = ConcurrencyLayer::new(1, find).on_missing_key(MissingKey::Refuse);
        let seen = statuses(&routes().layer(slots), ["/", "/orgs/acme"].map(to)).await;
        assert_eq!(seen, [503, 200], "closure {at}");
    }
}

#[tokio::test]
async fn a_key_that_needs_the_parameter_leaves_other_routes_outside_the_rule() {
    for (at, find) in NEEDING_THE_PARAMETER.into_iter().enumerate() {
        let requests = [to("/"), from_user("alice"), to("/").extension(User(7)), to("/nowhere")];
        let seen = statuses(&one_a_day(find, MissingKey::Refuse), requests).await;
        assert_eq!(seen, [200, 200, 200, 404], "closure {at}");
    }
}

#[tokio::test]
async fn a_fallback_that_does_not_parse_is_a_missing_key() {
    let app = one_a_day(|req| number(by_user(req)).or_else(|| org(req)), MissingKey::Refuse);
    assert_eq!(statuses(&app, ["x", "7"].map(from_user)).await, [429, 200]);
    let app =
        one_a_day(|req| number(req.path_param("id")).or_else(|| org(req)), MissingKey::Refuse);
    assert_eq!(statuses(&app, ["/users/x", "/users/7", "/"].map(to)).await, [429, 200, 200]);
}

#[tokio::test]
async fn an_unknown_url_has_a_missing_key_if_the_route_is_the_fallback() {
    let app = one_a_day(|req| req.route().or_else(|| org(req)), MissingKey::Share);
    assert_eq!(statuses(&app, ["/nowhere", "/elsewhere", "/"].map(to)).await, [404, 429, 200]);
}

#[tokio::test]
async fn an_extension_before_the_parameter_is_limited_by_ending_with_the_shared_key() {
    let find: Find = |req| signed_in(req).or_else(|| org(req)).or(Some(Key::SHARED));
    let requests = [to("/"), to("/"), to("/").extension(User(7))];
    assert_eq!(statuses(&one_a_day(find, MissingKey::Share), requests).await, [200, 429, 200]);
}

#[tokio::test]
async fn stand_ins_reach_neither_a_count_nor_the_next_rule() {
    let [orgs, users] = ["orgs", "users"].map(|name| RateLimiter::new(name, Rate::per_day(5)));
    let app = routes().layer(RateLimitLayer::all([
        Rule::new(&orgs, |req| org(req).or_else(|| req.bearer())),
        Rule::new(&users, by_user),
    ]));
    assert_eq!(statuses(&app, [from_user("alice")]).await, [200]);
    assert_eq!(orgs.peek(Key::SHARED).await.unwrap().remaining(), 4);
    assert_eq!(users.peek("alice").await.unwrap().remaining(), 4);
}
