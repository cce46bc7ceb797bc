//! The client's address, on a direct connection and behind proxies.

use std::net::{IpAddr, SocketAddr};

use tower_weir::{ErrorKind, Key, Rate, RateLimitLayer, TrustedProxies};

use crate::support::{app, from_peer, key_of, raw, statuses, to};

const PROXY: &str = "10.0.0.1";
const CLIENT: &str = "203.0.113.7";
const CLIENT_V6: &str = "2001:db8::7";

fn address(text: &str) -> Option<Key> {
    Some(text.parse::<IpAddr>().unwrap().into())
}

fn proxies(header: &str) -> TrustedProxies {
    TrustedProxies::new(header, ["10.0.0.0/8", "fd00::/8"]).unwrap()
}

/// Each case is the lines of `header` as the nearest proxy sends them, and who then counts.
async fn assert_clients(header: &'static str, cases: &[(&[&[u8]], &str)]) {
    for (lines, client) in cases {
        let request = lines.iter().fold(from_peer(PROXY), |to, line| to.header(header, raw(line)));
        let trusted_proxies = proxies(header);
        let key = key_of(move |req| req.forwarded_ip(&trusted_proxies), request).await;
        assert_eq!(key, address(client), "{}", lines.join(&b'\n').escape_ascii());
    }
}

#[tokio::test]
async fn ipv4_clients_of_a_dual_stack_socket_count_as_their_ipv4_addresses() {
    let app = app(RateLimitLayer::new(Rate::per_day(1), |req| req.client_ip()));
    let peers = ["::ffff:192.0.2.1", "::ffff:192.0.2.2", "192.0.2.1", "192.0.2.2"];
    assert_eq!(statuses(&app, peers.map(from_peer)).await, [200, 200, 429, 429]);
}

#[tokio::test]
async fn an_ipv6_client_is_its_first_64_bits_unless_told() {
    let peers = ["2001:db8::1", "2001:db8::ffff:0:0:2", "2001:db8:0:1::1"];
    let direct =
        |bits| RateLimitLayer::new(Rate::per_day(1), move |r| r.client_ip_with_prefix(bits));
    let behind = |proxies| RateLimitLayer::new(Rate::per_day(1), move |r| r.forwarded_ip(&proxies));
    let usual = RateLimitLayer::new(Rate::per_day(1), |req| req.client_ip());
    let trusted = || proxies("x-real-ip");
    for (direct, behind, expected) in [
        (usual, behind(trusted()), [200, 429, 200]),
        (direct(48), behind(trusted().ipv6_prefix(48)), [200, 429, 429]),
        (direct(128), behind(trusted().ipv6_prefix(128)), [200, 200, 200]),
    ] {
        assert_eq!(statuses(&app(direct), peers.map(from_peer)).await, expected);
        let forwarded = peers.map(|peer| from_peer(PROXY).header("x-real-ip", peer));
        assert_eq!(statuses(&app(behind), forwarded).await, expected);
    }
}

#[tokio::test]
async fn a_socket_address_among_the_extensions_is_the_clients() {
    let request = to("/").extension(SocketAddr::new(CLIENT.parse().unwrap(), 1));
    assert_eq!(key_of(|req| req.client_ip(), request).await, address(CLIENT));
}

#[tokio::test]
async fn a_client_gains_nothing_by_sending_a_forwarded_header_of_its_own() {
    for (peer, appended) in [(CLIENT, ""), (PROXY, ", 203.0.113.7"), ("fd00::1", ", 203.0.113.7")] {
        let proxies = proxies("X-Forwarded-For");
        let app = app(RateLimitLayer::new(Rate::per_day(1), move |req| req.forwarded_ip(&proxies)));
        let requests = ["198.51.100.1", "198.51.100.2", "10.0.0.9", "\"", ""].map(|made_up| {
            from_peer(peer)
                .header("x-forwarded-for", format!("{made_up}{appended}"))
                .header("x-real-ip", made_up)
                .header("forwarded", format!("for={made_up}"))
        });
        assert_eq!(statuses(&app, requests).await, [200, 429, 429, 429, 429], "from {peer}");
    }
}

#[tokio::test]
async fn the_rightmost_address_that_is_no_trusted_proxy_counts() {
    let cases: [(&[&[u8]], _); 5] = [
        (&[b"198.51.100.1, 203.0.113.7, 10.0.0.3,10.0.0.2"], CLIENT),
        (&[b"198.51.100.1", b"203.0.113.7", b"fd00::2, ::ffff:10.0.0.2"], CLIENT),
        (&[b"\xff\xfe, 203.0.113.7"], CLIENT),
        (&[b"10.0.0.3, 10.0.0.2"], "10.0.0.3"),
        (&[], PROXY),
    ];
    assert_clients("x-forwarded-for", &cases).await;
}

#[tokio::test]
async fn an_address_as_proxies_write_it_is_the_same_key_as_the_bare_one() {
    let cases: [(&[&[u8]], _); 9] = [
        (&[b"203.0.113.7"], CLIENT),
        (&[b"203.0.113.7:51234"], CLIENT),
        (&[b" \t\"203.0.113.7\" "], CLIENT),
        (&[b"::ffff:203.0.113.7"], CLIENT),
        (&[b"[::ffff:203.0.113.7]:443"], CLIENT),
        (&[b"2001:DB8:0:0:0:0:0:7"], CLIENT_V6),
        (&[b"[2001:db8::7]"], CLIENT_V6),
        (&[b"[2001:db8::7]:51234"], CLIENT_V6),
        (&[b"2001:db8::7%eth0"], CLIENT_V6),
    ];
    for header in ["x-forwarded-for", "X-Real-IP", "CF-Connecting-IP"] {
        assert_clients(header, &cases).await;
    }
}

#[tokio::test]
async fn the_forwarded_header_gives_the_same_keys() {
    let cases: [(&[&[u8]], _); 9] = [
        (&[b"for=203.0.113.7"], CLIENT),
        (&[b"proto=https; For=\"203.0.113.7:_hidden\";by=198.51.100.9"], CLIENT),
        (&[b"for=\"[2001:db8::7]:4711\""], CLIENT_V6),
        (&[b"for=198.51.100.1, for=203.0.113.7", b"for=10.0.0.2"], CLIENT),
        (&[b"for=203.0.113.7;host=\"a,for=198.51.100.1\""], CLIENT),
        (&[b"for=203.0.113.7;host=\"a\\\";for=198.51.100.1\""], CLIENT),
        (&[b"for=203.0.113.7;host=\"a\\\\\""], CLIENT),
        (&[b"for=\"198.51.100.1, for=203.0.113.7"], CLIENT),
        (&[b"for=198.51.100.1;x=\", for=\"203.0.113.7\""], CLIENT),
    ];
    assert_clients("Forwarded", &cases).await;
}

#[tokio::test]
async fn where_the_header_cannot_be_read_the_nearest_trusted_hop_counts() {
    let lists: [(&[&[u8]], _); 7] = [
        (&[b"198.51.100.1, unknown"], PROXY),
        (&[b"198.51.100.1, unknown, 10.0.0.2"], "10.0.0.2"),
        (&[b"198.51.100.1,"], PROXY),
        (&[b"198.51.100.1", b""], PROXY),
        (&[b"198.51.100.1, \xff"], PROXY),
        (&[b"198.51.100.1, [2001:db8::7"], PROXY),
        (&[b"198.51.100.1, [2001:db8::7]x"], PROXY),
    ];
    assert_clients("x-forwarded-for", &lists).await;
    let elements: [(&[&[u8]], _); 5] = [
        (&[b"for=198.51.100.1, for=_hidden"], PROXY),
        (&[b"for=198.51.100.1, proto=https, for=10.0.0.2"], "10.0.0.2"),
        (&[b"for=198.51.100.1;for=203.0.113.7"], PROXY),
        (&[b"x\";for=198.51.100.1"], PROXY),
        (&[b"198.51.100.1"], PROXY),
    ];
    assert_clients("forwarded", &elements).await;
}

#[tokio::test]
async fn a_trusted_network_matches_in_either_form_of_an_ipv4_address() {
    for network in [" 10.0.0.1 ", "10.0.0.9/24", "::ffff:10.0.0.1", "::ffff:10.0.0.0/120"] {
        for (peer, client) in
            [(PROXY, CLIENT), ("::ffff:10.0.0.1", CLIENT), ("10.0.1.1", "10.0.1.1")]
        {
            let proxies = TrustedProxies::new("x-real-ip", [network]).unwrap();
            let request = from_peer(peer).header("x-real-ip", CLIENT);
            let key = key_of(move |req| req.forwarded_ip(&proxies), request).await;
            assert_eq!(key, address(client), "{peer} in {network}");
        }
    }
}

#[test]
fn a_wrong_network_or_header_name_is_an_error_that_quotes_it() {
    for (header, network, at_fault) in [
        ("x-real-ip", "10.0.0.0/33", "\"10.0.0.0/33\""),
        ("x-real-ip", "localhost", "\"localhost\""),
        ("X Real IP", "10.0.0.0/8", "\"X Real IP\""),
    ] {
        let error = TrustedProxies::new(header, [network]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidConfig);
        assert!(error.to_string().contains(at_fault), "{error}");
    }
}

#[tokio::test]
async fn cloudfronts_header_always_ends_in_a_port() {
    for (value, client) in [
        ("2001:db8:a:1:2:3:4:5:50001", "2001:db8:a:1:2:3:4:5"),
        ("2001:db8::1:2:3:4:443", "2001:db8::1:2:3:4"),
        ("[2001:db8::7]:443", CLIENT_V6),
        ("203.0.113.7:46532", CLIENT),
        (CLIENT, CLIENT),
        ("2001:db8:a:1:2:3:4:5:65536", PROXY),
    ] {
        let proxies = proxies("CloudFront-Viewer-Address").ipv6_prefix(128);
        let request = from_peer(PROXY).header("cloudfront-viewer-address", value);
        let key = key_of(move |req| req.forwarded_ip(&proxies), request).await;
        assert_eq!(key, Some(Key::address(client.parse().unwrap(), 128)), "{value}");
    }
}

#[tokio::test]
async fn other_headers_lose_a_port_without_brackets_where_it_cannot_be_part_of_the_address() {
    let cases: [(&[&[u8]], _); 4] = [
        (&[b"2001:db8:0:0:0:0:0:7:443"], CLIENT_V6),
        (&[b"2001:db8::7:50001"], CLIENT_V6),
        (&[b"::ffff:203.0.113.7:443"], CLIENT),
        (&[b"2001:db8::1:2:3:4:443"], "2001:db8:0:1:2:3:4:443"),
    ];
    assert_clients("x-forwarded-for", &cases).await;
}

#[tokio::test]
async fn clients_behind_a_translator_have_a_budget_each() {
    let app = app(RateLimitLayer::new(Rate::per_day(1), |req| req.client_ip()));
    let peers = ["64:ff9b::192.0.2.1", "64:ff9b::198.51.100.7", "192.0.2.1", "198.51.100.7"];
    assert_eq!(statuses(&app, peers.map(from_peer)).await, [200, 200, 429, 429]);
}

#[tokio::test]
async fn an_address_that_only_stands_for_a_proxys_is_not_trusted() {
    for disguised in
        ["64:ff9b::10.0.0.2", "2002:a00:2::1", "::10.0.0.2", "2001:0:1:2:3:4:f5ff:fffd"]
    {
        let line = format!("{CLIENT}, {disguised}");
        assert_clients("x-forwarded-for", &[(&[line.as_bytes()], "10.0.0.2")]).await;
        let (proxies, request) =
            (proxies("x-real-ip"), from_peer(disguised).header("x-real-ip", CLIENT));
        assert_eq!(
            key_of(move |req| req.forwarded_ip(&proxies), request).await,
            address("10.0.0.2")
        );
    }
}

#[tokio::test]
async fn the_whole_address_is_there_for_allow_lists_and_logs() {
    for (written, whole) in [
        (CLIENT_V6, CLIENT_V6),
        ("::ffff:203.0.113.7", CLIENT),
        ("2002:cb00:7107::1", "2002:cb00:7107::1"),
    ] {
        let direct = key_of(|req| Some(req.client_addr()?.to_string()), from_peer(written)).await;
        let (proxies, request) =
            (proxies("x-real-ip"), from_peer(PROXY).header("x-real-ip", written));
        let behind =
            key_of(move |req| Some(req.forwarded_addr(&proxies)?.to_string()), request).await;
        assert_eq!([direct, behind], [Some(whole.into()), Some(whole.into())]);
    }
}

#[tokio::test]
async fn a_network_holds_its_first_and_last_address_and_none_of_the_other_kind() {
    for (network, inside, outside) in [
        ("10.0.0.8/29", ["10.0.0.8", "10.0.0.15"], ["10.0.0.7", "10.0.0.16"]),
        ("fd00::8/125", ["fd00::8", "fd00::f"], ["fd00::7", "fd00::10"]),
        ("0.0.0.0/0", ["0.0.0.0", "255.255.255.255"], ["::1", "fd00::1"]),
        ("::/0", ["::", "ffff::1"], ["10.0.0.1", "::ffff:10.0.0.1"]),
    ] {
        for (peers, is_trusted) in [(inside, true), (outside, false)] {
            for peer in peers {
                let proxies = TrustedProxies::new("x-real-ip", [network]).unwrap();
                let request = from_peer(peer).header("x-real-ip", CLIENT);
                let key = key_of(move |req| req.forwarded_ip(&proxies), request).await;
                assert_eq!(key == address(CLIENT), is_trusted, "{peer} in {network}");
            }
        }
    }
}
