//! Against a real nginx, on the logs that it writes.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    thread,
    time::Duration,
};

use crate::{
    desk::{Desk, tally},
    nginx_server::Nginx,
    redis_server::wait_until,
};

const COMMON: &str =
    r#"$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent"#;
const COMBINED: &str = r#""$http_referer" "$http_user_agent""#;
const JSON: &str =
    r#""remote_addr":"$remote_addr","request":"$request","http_user_agent":"$http_user_agent""#;

/// Each format writes a log of its own, named by its position.
fn nginx(formats: &[String], http: &str, location: &str) -> Nginx {
    let log = |(at, format)| format!("log_format f{at} {format};");
    let logs =
        String::from_iter((0..formats.len()).map(|at| format!("access_log {at}.log f{at};")));
    let http = format!("{} {http}", String::from_iter(formats.iter().enumerate().map(log)));
    // `return` would answer before the limit is asked.
    Nginx::start(&http, &format!("{logs} location / {{ {location} empty_gif; }}"))
}

fn send(nginx: &Nginx, request: &[u8]) -> String {
    let (mut stream, mut reply) = (TcpStream::connect(nginx.address).unwrap(), Vec::new());
    stream.write_all(request).unwrap();
    stream.read_to_end(&mut reply).unwrap();
    String::from_utf8_lossy(&reply).into()
}

fn log(nginx: &Nginx, at: usize, lines: usize) -> Vec<u8> {
    let read = || fs::read(nginx.folder.join(format!("{at}.log"))).unwrap();
    wait_until("nginx has written its log", || {
        read().iter().filter(|it| **it == b'\n').count() == lines
    });
    read()
}

#[test]
fn every_format_of_nginx_is_read() {
    let formats = [
        format!("'{COMMON}'"),
        format!("'{COMMON} {COMBINED}'"),
        format!(r#"'{COMMON} {COMBINED} "$http_x_forwarded_for"'"#),
        format!("'{COMMON} {COMBINED} $msec rt=$request_time'"),
        format!("'$host:$server_port {COMMON} {COMBINED}'"),
        format!("escape=json '{COMMON} {COMBINED}'"),
        format!(r#"escape=json '{{"time_iso8601":"$time_iso8601",{JSON}}}'"#),
        format!(r#"escape=json '{{"msec":$msec,"request_time":$request_time,{JSON}}}'"#),
        format!(r#"'{{"time_local":"$time_local",{JSON}}}'"#),
    ];
    let nginx = nginx(&formats, "", "");
    send(&nginx, b"\x16\x03\x01\x02\x00\x01\r\n\r\n");
    for method in ["GET", "HEAD", "GET", "POST"] {
        // The user is `a [b] "c`.
        let headers = "User-Agent: say \"hi\" \\ é\r\nAuthorization: Basic YSBbYl0gImM6eA==";
        send(
            &nginx,
            format!("{method} /shop/caf%C3%A9?q=1 HTTP/1.0\r\n{headers}\r\n\r\n").as_bytes(),
        );
    }
    let desk = Desk::with_limits(
        "rule.shop = { path = '/shop/{name}', method = 'GET', key = ['ip', 'param:name'], quota = '2/h', dry_run = true }
         rule.agent = { key = 'header:user-agent', quota = '1/h', dry_run = true }",
    );
    for (at, format) in formats.iter().enumerate() {
        let report = desk.replay(log(&nginx, at, 5));
        assert_eq!((&report["skipped"], tally(&report, "shop")), (&1.into(), (3, 1)), "{format}");
        assert_eq!(
            report["rules"]["shop"]["hardest_hit"][0]["encoded"],
            "(ip=127.0.0.1,caf%C3%A9)"
        );
        match report["rules"]["agent"]["hardest_hit"][0]["encoded"].as_str() {
            Some(agent) => assert_eq!(agent, "say%20%22hi%22%20%5C%20%C3%A9", "{format}"),
            None => assert!(at == 0 && report["not_replayed"]["agent"].is_string(), "{format}"),
        }
    }
}

#[test]
fn a_replay_refuses_what_limit_req_refused() {
    let zone = "limit_req_zone $arg_user zone=users:1m rate=20r/s; limit_req_log_level info;";
    let nginx = nginx(
        &[format!("'{COMMON} {COMBINED} $msec'")],
        zone,
        "limit_req zone=users burst=5 nodelay;",
    );
    let (mut random, mut refused) = (fastrand::Rng::with_seed(1), [0_u64; 8]);
    for _ in 0..1_000 {
        // The first users send the most.
        let user = random.usize(..8).min(random.usize(..8));
        let reply = send(&nginx, format!("GET /?user={user} HTTP/1.0\r\n\r\n").as_bytes());
        refused[user] += u64::from(reply.starts_with("HTTP/1.1 503"));
        thread::sleep(Duration::from_micros(random.u64(..6_000)));
    }
    let desk =
        Desk::with_limits("rule.r = { key = 'query:user', quota = 'nginx 20r/s burst=5 nodelay' }");
    let (report, mut replayed) = (desk.replay(log(&nginx, 0, 1_000)), [0; 8]);
    for client in report["rules"]["r"]["hardest_hit"].as_array().unwrap() {
        replayed[client["key"].as_str().unwrap().parse::<usize>().unwrap()] =
            client["refused"].as_u64().unwrap();
    }
    println!("nginx refused {refused:?}, and the replay {replayed:?}");
    assert!(refused[0] > 10, "{refused:?}");
    // nginx limits by one clock and logs by another, and they tick a few milliseconds apart.
    assert!(
        refused.iter().zip(replayed).all(|(real, ours)| real.abs_diff(ours) <= 1),
        "{refused:?}, {replayed:?}"
    );
}
