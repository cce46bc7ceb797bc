//! Any bytes are a request or are skipped. Whatever a client puts in its headers, its line is read the same.
#![no_main]

#[path = "../../cli/src/log/line/mod.rs"]
#[allow(dead_code, reason = "the command reads the rest of an entry")]
mod line;

use http::header::{COOKIE, HOST, USER_AGENT};
use line::{Entry, Logged, Parser, Unread};

/// As nginx writes it.
fn escaped(bytes: &[u8]) -> String {
    let escape = |byte: &u8| match byte {
        b'"' | b'\\' | ..b' ' | 0x7f.. => format!("\\x{byte:02X}"),
        _ => char::from(*byte).into(),
    };
    bytes.iter().map(escape).collect()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let wanted = [USER_AGENT, COOKIE, HOST, "x-forwarded-for".parse().unwrap()];
    let mut parser = Parser::new(&wanted);
    let read: Result<Entry<'_>, Unread> = parser.parse(bytes);
    assert!(read.ok().is_none_or(|entry| entry.headers.len() == wanted.len()));

    let (text, time) = (escaped(bytes), "01/Jan/2026:00:00:00 +0000");
    let line = format!(r#"192.0.2.1 - {text} [{time}] "GET /a HTTP/1.1" 200 2 "{text}" "{text}""#);
    let entry = parser.parse(line.as_bytes()).unwrap();
    assert_eq!((entry.client, entry.uri.path()), (Some([192, 0, 2, 1].into()), "/a"));
    assert_eq!(entry.time.nanos, 1_767_225_600_000_000_000);
    if let Logged::Value(agent) = &entry.headers[0] {
        assert_eq!(agent.as_bytes(), bytes);
    }
});
