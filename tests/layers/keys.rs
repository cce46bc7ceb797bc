//! Finding a request's key.

use std::collections::HashMap;

use axum::{Router, extract::Query, routing::get};
use tower_weir::{Key, Rate, RateLimitLayer};

use crate::support::{by_user, from_peer, from_user, key_of, raw, send, to};

fn text(key: &str) -> Option<Key> {
    Some(key.into())
}

#[tokio::test]
async fn the_first_header_decides_in_any_letter_case_and_an_empty_one_is_missing() {
    let repeated = from_user("alice").header("User-ID", "bob");
    assert_eq!(key_of(|req| req.header("USER-Id"), repeated).await, text("alice"));
    assert_eq!(key_of(by_user, from_user("").header("user-id", "bob")).await, None);
    assert_eq!(key_of(|req| req.header("not a name"), from_user("alice")).await, None);
    let not_utf8 = to("/").header("user-id", raw(b"\xff\xfe"));
    assert_eq!(key_of(by_user, not_utf8).await, Some(b"\xff\xfe"[..].into()));
}

#[tokio::test]
async fn a_query_parameter_is_what_the_handlers_map_gets() {
    let handler = async |Query(mut map): Query<HashMap<String, String>>| {
        map.remove("sku_id").unwrap_or_default()
    };
    let echo = Router::new().route("/", get(handler));
    for (query, expected) in [
        ("sku_id=1&sku_id=2", "2"),
        ("sku%5Fid=%34%32", "42"),
        ("sku_id=a+b%20c", "a b c"),
        ("sku_id=%FF", "\u{fffd}"),
        ("sku_id=%", "%"),
        ("sku_id=1&sku_id=", ""),
        ("sku_id", ""),
        ("SKU_ID=1&xsku_id=2", ""),
    ] {
        let uri = format!("/?{query}");
        assert_eq!(send(&echo, to(&uri)).await.body, expected, "{query}");
        let key = key_of(|req| req.query("sku_id"), to(&uri)).await;
        assert_eq!(key, text(expected).filter(|_| !expected.is_empty()), "{query}");
    }
}

#[tokio::test]
async fn a_parsed_path_parameter_is_one_key_in_every_spelling() {
    for path in ["/sku/42", "/sku/042", "/sku/%34%32", "/sku/+42"] {
        assert_eq!(key_of(|req| req.path_param("sku")?.parse::<u64>(), to(path)).await, text("42"));
    }
}

#[tokio::test]
async fn the_route_is_its_pattern_and_is_missing_where_none_matched() {
    assert_eq!(key_of(|req| req.route(), to("/sku/42")).await, text("/sku/{sku}"));
    assert_eq!(key_of(|req| req.route(), to("/nowhere")).await, None);
}

#[tokio::test]
async fn a_host_is_one_key_whatever_its_case_port_or_final_dot() {
    for (request, expected) in [
        (to("/").header("host", "Shop.Example.:8443"), text("shop.example")),
        (to("https://SHOP.example/").header("host", "other.example"), text("shop.example")),
        (to("/").header("host", "[2001:DB8::1]:80"), text("[2001:db8::1]")),
        (to("/").header("host", raw(b"\xff /")), None),
        (to("/"), None),
    ] {
        assert_eq!(key_of(|req| req.host(), request).await, expected);
    }
}

#[tokio::test]
async fn the_last_cookie_of_a_name_decides_however_it_is_written() {
    let cases: [(&[&[u8]], _); 9] = [
        (&[b"theme=dark; session=abc; lang=en"], text("abc")),
        (&[b"session=old;session=abc"], text("abc")),
        (&[b"session=old", b"session=abc", b"lang=en"], text("abc")),
        (&[b" session = \"abc\" "], text("abc")),
        (&[b"%73ession=%61bc"], text("abc")),
        (&[b"junk=\xff; ;=; flag; session=a=b"], text("a=b")),
        (&[b"session=\""], text("\"")),
        (&[b"session=abc; session="], None),
        (&[b"Session=abc; my_session=abc"], None),
    ];
    for (lines, expected) in cases {
        let request = lines.iter().fold(to("/"), |to, line| to.header("cookie", raw(line)));
        assert_eq!(key_of(|req| req.cookie("session"), request).await, expected, "{lines:?}");
    }
}

#[tokio::test]
async fn keys_combine_as_options_do() {
    #[derive(Clone)]
    struct User {
        id: u64,
    }

    let address = Some(Key::from(std::net::Ipv4Addr::new(192, 0, 2, 1)));
    for (user, expected) in [("alice", text("alice")), ("", address)] {
        let request = from_peer("192.0.2.1").header("user-id", user);
        let key = key_of(|req| req.header("user-id").or_else(|| req.client_ip()), request);
        assert_eq!(key.await, expected);
    }

    let request = from_user("ab").uri("/sku/c");
    let pair = key_of(|req| req.header("user-id").zip(req.path_param("sku")), request).await;
    assert_eq!(pair, Some(("ab", "c").into()));

    let request = to("/").extension(User { id: 7 });
    let id = key_of(|req| req.extensions.get::<User>().map(|user| user.id), request).await;
    assert_eq!(id, text("7"));
}

#[tokio::test]
async fn the_handler_gets_the_request_as_it_came() {
    let handler = async |path: axum::extract::Path<String>, request: axum::extract::Request| {
        format!("{} {} {:?}", path.0, request.uri(), request.headers()["user-id"])
    };
    let layer = RateLimitLayer::new(Rate::per_day(1), |req| req.path_param("sku").zip(req.route()));
    let app = Router::new().route("/sku/{sku}", get(handler)).layer(layer);
    let answer = send(&app, from_user("alice").uri("/sku/%61?x=1")).await;
    assert_eq!(answer.body, "a /sku/%61?x=1 \"alice\"");
}

#[tokio::test]
async fn spellings_of_a_path_are_one_key() {
    for uri in ["/a%20b/c", "/%61%20b%2fc?page=2", "http://shop.test/a%20b/%63"] {
        assert_eq!(key_of(|req| req.path(), to(uri)).await, text("/a b/c"), "{uri}");
    }
    assert_eq!(key_of(|req| req.path(), to("/a+b%")).await, text("/a+b%"));
    assert_eq!(key_of(|req| req.path(), to("/%FF")).await, Some(b"/\xff"[..].into()));
}

#[tokio::test]
async fn spellings_of_a_bearer_token_are_one_key_and_other_schemes_have_none() {
    let bearer =
        async |value| key_of(|req| req.bearer(), to("/").header("authorization", value)).await;
    for value in ["Bearer aB.c=", "bearer aB.c=", "BEARER   aB.c= ", " bEaReR\taB.c="] {
        assert_eq!(bearer(value).await, text("aB.c="), "{value}");
    }
    for value in ["", "Bearer", "Bearer  ", "BeareraB.c=", "Bearers aB.c=", "Basic aB.c="] {
        assert_eq!(bearer(value).await, None, "{value}");
    }
    assert_eq!(key_of(|req| req.bearer(), to("/")).await, None);
}
