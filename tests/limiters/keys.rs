//! Which values are one key, and which are two.

use std::{borrow::Cow, collections::HashSet, net::IpAddr, sync::Arc};

use tower_weir::{Key, RateLimiter};

use crate::support::{Bench, at_once, quota};

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

#[track_caller]
fn assert_distinct(keys: &[Key]) {
    let bench = Bench::new("1/day");
    assert!(keys.iter().all(|key| bench.admits(key)), "two share a budget");
    assert!(!keys.iter().any(|key| bench.admits(key)), "one has no count");
    assert_eq!(keys.iter().map(Key::to_bytes).collect::<HashSet<_>>().len(), keys.len());
}

#[test]
fn a_number_and_its_text_are_one_key_in_any_type() {
    let bench = Bench::new("1/day");
    assert!(bench.admits("42"));
    let spellings: [Key; 7] = [
        42_u8.into(),
        42_i128.into(),
        42_usize.into(),
        String::from("42").into(),
        Arc::<str>::from("42").into(),
        Cow::Borrowed("42").into(),
        b"42".to_vec().into(),
    ];
    assert!(!spellings.iter().any(|key| bench.admits(key)));
    assert_eq!(Key::from(-7).as_str(), Some("-7"));
}

#[test]
fn addresses_pairs_and_the_shared_key_never_equal_any_text() {
    assert_distinct(&[
        ip("97.98.99.100").into(),
        "97.98.99.100".into(),
        "abcd".into(),
        ("ab", "cd").into(),
        ("a", "bcd").into(),
        ("abcd", "").into(),
        ("", "abcd").into(),
        (ip("97.98.99.100"), "").into(),
        ("a", "b", "cd").into(),
        ("a", ("b", "cd")).into(),
        Key::SHARED,
        "SHARED".into(),
        "".into(),
    ]);
    assert_eq!(Key::from(ip("97.98.99.100")).as_str(), None);
}

#[test]
fn every_byte_and_the_length_of_a_key_count() {
    let mut keys = Vec::new();
    for length in 0..70 {
        keys.push(Key::from(vec![0; length]));
        for changed in 0..length {
            let mut bytes = vec![0; length];
            bytes[changed] = b'x';
            assert_eq!(Key::from(&bytes[..]).as_str().map(str::as_bytes), Some(&bytes[..]));
            keys.push(bytes.into());
        }
    }
    assert_distinct(&keys);
}

#[test]
fn keys_of_64_kilobytes_differ_by_one_byte_and_take_one_place_each() {
    let long = |changed: usize| {
        let mut bytes = vec![b'k'; 65_536];
        bytes[changed] = b'!';
        Key::from(bytes)
    };
    let keys = [0, 128, 32_768, 65_535].map(long);
    assert_distinct(&keys);

    let bench = Bench::holding(keys.len(), "1/day");
    assert!(keys.iter().all(|key| bench.admits(key)));
    assert_eq!((bench.backend.keys_held(), bench.backend.evictions()), (4, 0));
}

#[test]
fn an_ipv4_address_is_one_key_however_the_socket_reports_it() {
    assert_eq!(Key::from(ip("::ffff:192.0.2.1")), Key::from(ip("192.0.2.1")));
    assert_eq!(Key::address(ip("::ffff:192.0.2.1"), 8), Key::from(ip("192.0.2.1")));
    assert_distinct(&[ip("::ffff:192.0.2.1").into(), ip("::ffff:192.0.2.2").into()]);
}

#[test]
fn only_the_prefix_of_an_ipv6_address_counts() {
    assert_eq!(Key::from(ip("2001:db8::1")), Key::from(ip("2001:db8::ffff:ffff:ffff:ffff")));
    assert_distinct(&[ip("2001:db8::").into(), ip("2001:db8:0:1::").into()]);
    assert_eq!(Key::address(ip("2001:db8:0:ff::"), 56), Key::address(ip("2001:db8::"), 56));
    assert_eq!(Key::address(ip("2001:db8::"), 0), Key::address(ip("fe80::"), 0));
    for whole in [128, 255] {
        assert_distinct(&["2001:db8::", "2001:db8::1"].map(|text| Key::address(ip(text), whole)));
    }
}

#[test]
fn a_key_is_printed_as_data_on_one_line() {
    for (key, printed) in [
        (Key::from("a\"b\nERROR forged"), r#""a\"b\nERROR forged""#),
        (Key::from(&b"\xff\r"[..]), r#"b"\xff\r""#),
        (Key::from((ip("192.0.2.1"), "x")), r#"(192.0.2.1, "x")"#),
        (Key::from(ip("2001:db8::1")), "2001:db8::/64"),
        (Key::SHARED, "SHARED"),
    ] {
        assert_eq!(format!("{key:?}"), printed);
    }
}

#[test]
fn limiters_on_one_backend_share_a_count_only_if_they_share_a_name() {
    let bench = Bench::new("1/day");
    let named = |name| RateLimiter::builder(name, quota("1/day")).backend(bench.backend.clone());
    assert!(bench.admits("alice"));
    assert!(at_once(bench.limiter.clone().try_acquire("alice")).is_err());
    assert!(at_once(named("api").build().try_acquire("alice")).is_err());
    assert!(at_once(named("other").build().try_acquire("alice")).is_ok());
    assert!(at_once(RateLimiter::new("api", quota("1/day")).try_acquire("alice")).is_ok());
}

#[test]
fn a_key_is_displayed_on_one_line_whatever_it_holds() {
    for (key, shown) in [
        (Key::from("alice"), "alice"),
        (Key::from(42), "42"),
        (Key::from("a\r\n\u{1b}[0m\u{202e}\"é\\"), r#"a\r\n\u{1b}[0m\u{202e}\"é\\"#),
        (Key::from("b\"x\""), r#"b\"x\""#),
        (Key::from(&b"\xff\n"[..]), r"\xff\n"),
        (Key::from(ip("2001:db8::7")), "2001:db8::/64"),
        (Key::from(("a\n, b", ip("192.0.2.1"))), r#"("a\n, b", 192.0.2.1)"#),
        (Key::SHARED, "SHARED"),
    ] {
        assert_eq!(key.to_string(), shown);
    }
    assert_eq!(format!("{:>4}", Key::from(7)), "   7");
}

#[test]
fn an_ipv6_address_that_stands_for_an_ipv4_client_has_that_clients_key() {
    for address in [
        "::ffff:192.0.2.45",
        "::ffff:0:192.0.2.45",
        "::192.0.2.45",
        "64:ff9b::192.0.2.45",
        "2002:c000:22d::1",
        "2002:c000:22d:ffff::9",
        "2001:0:4136:e378:8000:63bf:3fff:fdd2",
    ] {
        for prefix in [48, 64, 128] {
            assert_eq!(Key::address(ip(address), prefix), ip("192.0.2.45").into(), "{address}");
        }
    }
}

#[test]
fn clients_of_a_sites_own_translator_are_apart_and_nobody_picks_an_ipv4_key() {
    let apart = [
        "192.0.2.45",
        "0.0.0.1",
        "::1",
        "64:ff9b:1::192.0.2.45",
        "64:ff9b:1::198.51.100.7",
        "2001:db8::5efe:192.0.2.45",
        "2001:db8:1::ffff:192.0.2.45",
    ];
    assert_distinct(&apart.map(|address| ip(address).into()));
}
