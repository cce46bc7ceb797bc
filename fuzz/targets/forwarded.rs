//! Whatever a client writes into a forwarded header, it cannot choose its key.
#![no_main]

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::LazyLock,
};

use tower_weir::{Key, TrustedProxies};
use tower_weir_fuzz::{request, sendable};

const PROXY: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 1));
const STRANGER: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 1));

/// A header, what trusted proxies append to it, and the address that has to count.
const APPENDED: [(&str, &str, &str); 14] = [
    ("x-forwarded-for", "203.0.113.7", "203.0.113.7"),
    ("x-forwarded-for", "203.0.113.7:4711, 10.0.0.2", "203.0.113.7"),
    ("x-forwarded-for", "::ffff:203.0.113.7", "203.0.113.7"),
    ("x-forwarded-for", "[2001:db8::7]:4711\n10.0.0.2", "2001:db8::7"),
    ("x-forwarded-for", "unknown, 10.0.0.2", "10.0.0.2"),
    ("x-forwarded-for", "", "10.0.0.1"),
    ("cloudfront-viewer-address", "2001:db8::1:2:3:4:443", "2001:db8::1:2:3:4"),
    ("cloudfront-viewer-address", "203.0.113.7:4711", "203.0.113.7"),
    ("forwarded", "for=203.0.113.7", "203.0.113.7"),
    ("forwarded", r#"by=10.0.0.1;For="[2001:db8::7]:4711";proto=https"#, "2001:db8::7"),
    ("forwarded", r#"for=203.0.113.7;host="a,\"b;\\", for=10.0.0.2"#, "203.0.113.7"),
    ("forwarded", "for=_hidden, for=10.0.0.2", "10.0.0.2"),
    ("forwarded", "proto=https", "10.0.0.1"),
    ("forwarded", "", "10.0.0.1"),
];

static TRUSTED: LazyLock<[TrustedProxies; APPENDED.len()]> = LazyLock::new(|| {
    APPENDED.map(|(header, ..)| TrustedProxies::new(header, ["10.0.0.0/8"]).unwrap())
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [case, joint, from_client @ ..] = input else { return };
    let case = usize::from(*case) % APPENDED.len();
    let (header, appended, address) = APPENDED[case];
    let key = |peer, text: &[u8]| request(peer, header, text).forwarded_ip(&TRUSTED[case]);

    assert!(key(PROXY, from_client).is_some());
    assert_eq!(key(STRANGER, from_client), Some(STRANGER.into()));

    let joint = [", ", ",", "\n"][usize::from(*joint) % 3];
    let passed_on = [&sendable(from_client), joint.as_bytes(), appended.as_bytes()].concat();
    let address: IpAddr = address.parse().unwrap();
    assert_eq!(key(PROXY, &passed_on), Some(Key::from(address)));

    // Where the nearest proxy could not tell its client, the peer counts.
    let hops = 1 + usize::from(appended.ends_with("10.0.0.2"));
    let by_hops = TrustedProxies::by_hops(header, hops).unwrap();
    let expected =
        if appended.ends_with(&address.to_string()) && hops == 2 { PROXY } else { address };
    assert_eq!(request(PROXY, header, &passed_on).forwarded_addr(&by_hops), Some(expected));
});
