//! Keys as text, and lists in this process.

use std::net::{IpAddr, Ipv6Addr};

use tower_weir::{ErrorKind, Key, Rate, RateLimiter};

use crate::support::{at_once, secs};

fn any_key(random: &mut fastrand::Rng, depth: u8) -> Key {
    const PIECES: [&str; 12] =
        ["a", "%", "%41", "(", ")", ",", "=shared", "ip=", "sha256=", "é", " ", "}"];
    match random.u8(..if depth > 0 { 7 } else { 5 }) {
        0 => Key::SHARED,
        1 => IpAddr::from(random.u32(..).to_be_bytes()).into(),
        2 => {
            let start =
                random.choice([0, 0x2001_0db8, 0x2002_0102, 0x0064_ff9b, u32::MAX]).unwrap();
            let bits = u128::from(start) << 96 | random.u128(..) >> random.u32(32..128);
            Key::address(Ipv6Addr::from_bits(bits).into(), random.u8(..=130))
        }
        3 => Vec::from_iter((0..random.usize(..200)).map(|_| random.u8(..))).into(),
        4 => {
            String::from_iter((0..random.usize(..4)).map(|_| random.choice(PIECES).unwrap())).into()
        }
        _ => (any_key(random, depth - 1), any_key(random, depth - 1)).into(),
    }
}

#[test]
fn any_key_comes_back_from_its_text_which_is_printable() {
    let mut random = fastrand::Rng::with_seed(24);
    for _ in 0..20_000 {
        let key = any_key(&mut random, 3);
        let text = key.encode();
        assert!(text.bytes().all(|byte| byte.is_ascii_graphic()), "{text}");
        assert_eq!(Key::decode(&text).unwrap(), key, "{text}");
    }
}

#[test]
fn other_spellings_of_a_key_are_that_key() {
    for (typed, usual) in [
        ("%61%c3%a9", "a%C3%A9"),
        ("ip=2001:DB8::7", "ip=2001:db8::/64"),
        ("ip=2001:db8::7/48", "ip=2001:db8::/48"),
        ("ip=::ffff:192.0.2.1/128", "ip=192.0.2.1"),
    ] {
        assert_eq!(Key::decode(typed).unwrap().encode(), usual);
    }
}

#[test]
fn text_that_is_no_key_is_an_error_that_names_the_fix() {
    for (text, fix) in [
        ("user:42", "':' in text as %3A"),
        ("a b", "%20"),
        ("100%", "%25"),
        ("%+1", "%25"),
        ("é", "%C3%A9"),
        ("a,b", "%2C"),
        ("(a,b))", "%29"),
        ("(a)", "(FIRST,SECOND)"),
        ("(a,b,c)", "(FIRST,SECOND)"),
        ("ip=", "ip=192.0.2.1"),
        ("ip=192.0.2.0/24", "ip=192.0.2.1"),
        ("ip=::/129", "ip=192.0.2.1"),
        ("sha256=abc", "64 hex digits"),
        (&"(".repeat(1_000_000), "64 deep"),
    ] {
        let error = Key::decode(text).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidConfig);
        assert!(error.to_string().contains(fix) && error.to_string().len() < 250, "{error}");
    }
}

#[test]
fn past_a_bound_long_blocked_keys_are_listed_cut_off_and_can_still_be_unblocked() {
    let limiter = RateLimiter::new("api", Rate::per_day(1));
    let long = |number: usize| format!("{number:03}{}", "x".repeat(1 << 20));
    (0..20).for_each(|number| at_once(limiter.block(long(number), secs(60))).unwrap());

    let listed = at_once(limiter.special_keys()).unwrap();
    let whole = listed.iter().filter(|(key, _)| key.as_str().unwrap().len() > 1 << 20).count();
    assert_eq!((listed.len(), whole), (20, 15));
    listed.iter().for_each(|(key, _)| at_once(limiter.unblock(key)).unwrap());
    assert!((0..20).all(|number| at_once(limiter.try_acquire(long(number))).is_ok()));
}
