//! Logs as servers and people leave them.

use std::io::Write;

use flate2::{Compression, write::GzEncoder};

use crate::desk::{Desk, ONE_A_MINUTE, assert_says, line, tally};

/// Each is `GET /a?b=c` from 192.0.2.1, in the first second of 2026.
const FORMATS: [&str; 12] = [
    r#"192.0.2.1 - - [01/Jan/2026:00:00:00 +0000] "GET /a?b=c HTTP/1.0" 200 -"#,
    r#"192.0.2.1 - ann [x] lee [31/Dec/2025:19:00:00 -0500] "GET /a?b=c HTTP/1.1" 200 2 "-" "say \"hi\"""#,
    r#"shop.example:443 192.0.2.1 - - [01/Jan/2026:01:00:00 +0100] "GET /a?b=c HTTP/2.0" 200 2 "-" "-" 17"#,
    r#"10.0.0.1:80 192.0.2.1 - 10.9.9.9 [01/Jan/2026:00:00:00 +0000] "GET /a?b=c HTTP/1.1" 200 2"#,
    r#"::ffff:192.0.2.1 - - [2026-01-01T00:00:00+00:00] "GET http://shop.example/a?b=c HTTP/1.1" 200 2"#,
    r#"192.0.2.1 - - [01/Jan/2026:00:00:03 +0000] "GET /a?b=c HTTP/1.1" 200 2 "-" "-" 1767225603.100 rt=3.000"#,
    r#"{"time_iso8601":"2026-01-01T02:00:00+02:00","remote_addr":"192.0.2.1","request":"GET /a?b=c HTTP/1.1"}"#,
    r#"{"msec":1767225600.5,"remote_addr":"192.0.2.1","request_method":"GET","uri":"/a","args":"b=c"}"#,
    r#"{"time_local":"01/Jan/2026:00:00:00 +0000","remote_addr":"192.0.2.1","method":"GET","request_uri":"/a?b=c","ua":"\x22"}"#,
    r#"{"ts":1767225602.25,"request":{"remote_ip":"10.0.0.1","client_ip":"192.0.2.1","method":"GET","uri":"/a?b=c"},"duration":2}"#,
    r#"{"ts":1767225600.25,"request":{"remote_addr":"192.0.2.1:4711","method":"GET","uri":"/a?b=c"}}"#,
    r#"{"ts":"2026-01-01T00:00:00.250Z","request":{"remote_ip":"192.0.2.1","method":"GET","uri":"\/a?b=c"}}"#,
];

fn gzipped(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn every_format_gives_the_time_the_client_and_the_request() {
    let desk = Desk::with_limits(
        "rule.r = { path = '/a', method = 'GET', key = ['ip', 'query:b'], quota = '1/min' }",
    );
    for format in FORMATS {
        let report = desk.replay(format!("{format}\n{format}"));
        assert_eq!(report["from"], 1_767_225_600, "{format}");
        assert_eq!(
            report["rules"]["r"]["hardest_hit"][0]["encoded"], "(ip=192.0.2.1,c)",
            "{format}"
        );
    }
    assert_eq!(tally(&desk.replay(FORMATS.join("\n")), "r"), (12, 11));
}

#[test]
fn a_log_is_the_same_however_it_was_saved() {
    let (desk, one) = (Desk::with_limits(ONE_A_MINUTE), line(0, "192.0.2.1", "GET /"));
    let plain = one.repeat(2);
    let clean = desk.replay(&plain);
    assert_eq!(tally(&clean, "r"), (2, 1));
    for saved in [
        gzipped(&plain),
        gzipped(&one).repeat(2),
        format!("\u{feff}{}", plain.replace('\n', "\r\n")).into(),
        format!("\0\0\0{one}\n \n{}", one.trim_end()).into(),
    ] {
        assert_eq!(desk.replay(saved), clean);
    }
    desk.put("stdin", gzipped(&plain));
    desk.put("rotated.log", "");
    assert_eq!(desk.json("replay limits.toml rotated.log -"), clean);
}

#[test]
fn lines_that_hold_no_request_are_counted_and_the_first_is_shown() {
    let (desk, good) = (Desk::with_limits(ONE_A_MINUTE), line(0, "192.0.2.1", "GET /"));
    let wrong = [
        "what is this\n".into(),
        good.replace("GET / HTTP/1.1", r"\x16\x03\x01"),
        good.replace("GET / HTTP/1.1", "-"),
        good.replace("01/Jan", "32/Jan"),
        good.replace("curl", &"x".repeat(70_000)),
        format!("{}\n", &good[..55]),
        "{\"level\":\"info\",\"ts\":1767225600.5,\"msg\":\"serving\"}\n".into(),
    ];
    let report = desk.replay(format!("{good}{}{good}", wrong.concat()));
    assert_eq!(
        (&report["requests"], &report["skipped"], tally(&report, "r")),
        (&2.into(), &7.into(), (2, 1))
    );
    assert_says(
        &desk.text("replay limits.toml access.log"),
        &["Skipped 7 lines", "line 2 of access.log", "what is this"],
    );
}

#[test]
fn a_log_that_cannot_be_read_is_an_error() {
    let desk = Desk::with_limits(ONE_A_MINUTE);
    desk.put("good.log", line(0, "192.0.2.1", "GET /"));
    desk.put("error.log", "2026/01/01 00:00:00 [error] 7#7: something\n");
    desk.put("cut.gz", &gzipped(&line(0, "192.0.2.1", "GET /"))[..40]);
    assert_says(
        &desk.complaint("replay limits.toml good.log error.log"),
        &["error.log", "nginx", "Apache", "Caddy"],
    );
    desk.put("cr.log", line(0, "192.0.2.1", "GET /").repeat(2).replace('\n', "\r"));
    assert_says(&desk.complaint("replay limits.toml cr.log"), &["cr.log", "CR"]);
    assert_says(&desk.complaint("replay limits.toml -"), &["empty", "nginx"]);
    assert_says(&desk.complaint("replay limits.toml cut.gz"), &["cut.gz cannot be read"]);
}

#[test]
fn a_header_is_a_key_only_where_the_log_has_it() {
    let desk = Desk::with_limits(
        "rule.key = { key = 'header:x-api-key', quota = '1/min', dry_run = true }
         rule.token = { key = 'bearer', quota = '1/min' }",
    );
    let caddy = r#"{"ts":1767225600.25,"request":{"method":"GET","uri":"/","headers":{"X-Api-Key":["k"],"Authorization":["REDACTED"]}}}"#;
    let nginx = r#"{"msec":"1767225600.250","request":"GET / HTTP/1.1","http_x_api_key":"k"}"#;
    let report = desk.replay(format!("{caddy}\n{nginx}\n{}", line(0, "192.0.2.1", "GET /")));
    assert_eq!((tally(&report, "key"), &report["rules"]["key"]["left_out"]), ((2, 1), &1.into()));
    assert_says(report["not_replayed"]["token"].as_str().unwrap(), &["authorization"]);
}

#[test]
fn text_from_a_log_cannot_steer_a_terminal() {
    let desk = Desk::with_limits("rule.r = { key = 'query:user', quota = '1/min' }");
    let hostile = line(0, "192.0.2.1", "GET /?user=%1B[2J%C2%9B%E2%80%AE%07");
    desk.put("access.log", format!("\x1b]0;title\x07\n{hostile}{hostile}"));
    for flag in ["", "--json"] {
        let text = desk.text(&format!("replay limits.toml access.log {flag}"));
        assert_says(&text, &["title", "2J"]);
        assert!(!text.contains(['\x1b', '\x07', '\u{9b}', '\u{202e}']), "{text:?}");
    }
}

#[test]
fn it_reads_what_caddy_wrote() {
    let desk = Desk::with_limits(
        "proxies = { header = 'x-forwarded-for', trusted = ['127.0.0.100', '10.0.0.0/8'] }
         rule.behind = { address = '203.0.113.5', key = 'query:user', quota = '0/s' }
         rule.login = { path = '/login', method = 'POST', key = 'ip', quota = '1/s' }",
    );
    let report = desk.replay(include_str!("caddy.log"));
    assert_eq!((&report["requests"], tally(&report, "login")), (&3.into(), (1, 0)));
    assert_eq!(report["rules"]["behind"]["hardest_hit"][0]["key"], "alice");
}
