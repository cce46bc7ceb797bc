//! A cookie gives the same key however it is spelled, and whatever comes before it.
#![no_main]

use std::net::Ipv4Addr;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use tower_weir::Key;
use tower_weir_fuzz::{request, sendable};

fn session(text: &[u8]) -> Option<Key> {
    request(Ipv4Addr::LOCALHOST.into(), "cookie", text).cookie("session")
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&value_length, rest)) = input.split_first() else { return };
    let (value, others) = rest.split_at(usize::from(value_length % 64).min(rest.len()));
    let others = sendable(others);
    let followed_by = |more: &str| session(&[&others, more.as_bytes()].concat());

    assert_eq!(followed_by("; sessions=1; my_session=2"), session(&others));

    let key = (!value.is_empty()).then(|| Key::from(value));
    let value = percent_encode(value, NON_ALPHANUMERIC);
    assert_eq!(followed_by(&format!("; session={value}")), key);
    assert_eq!(followed_by(&format!("\n%73ession = \"{value}\" ;theme=dark")), key);
});
