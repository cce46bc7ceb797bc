use std::{convert::Infallible, net::SocketAddr, time::Duration};

use http::{Request, Response};
use serde_json::json;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{LocalBackend, ManualClock, Refusal, config::Limits};

use crate::desk::{Desk, ONE_A_MINUTE, assert_says, line, tally};

const RULES: [&str; 4] = ["all", "login", "plan", "user"];

const LIMITS: &str = r#"
exempt = { path = "/health", address = "192.0.2.1" }
rule.all = { key = "ip", quota = "25/min" }
rule.login = { path = "/login", method = "POST", key = "ip", quota = "3/min sliding", lockout = ["20s", "2min"] }
rule.plan = { path = "/api", key = "query:key", missing = "pass", quota = "5/min fixed", by = "query:plan", quotas.pro = "15/min fixed" }
rule.user = { path = "/users/{id}", key = "param:id as number", missing = "refuse", quota = "10/min burst=2" }
rule.trial = { key = "all", quota = "1/min", dry_run = true }
"#;

const REQUESTS: [&str; 10] = [
    "GET /",
    "GET /health",
    "POST /login",
    "GET /login",
    "GET /api",
    "GET /api?key=a",
    "GET /api?key=b&plan=pro",
    "HEAD /users/7",
    "GET /users/007",
    "GET /users/me",
];

/// Times, clients and requests, for about twenty minutes.
fn traffic(seed: u64) -> Vec<(u64, String, &'static str)> {
    let (mut random, mut time) = (fastrand::Rng::with_seed(seed), 0);
    let request = |_| {
        time += random.u64(1..400);
        (time, format!("192.0.2.{}", random.u8(1..5)), random.choice(REQUESTS).unwrap())
    };
    (0..6_000).map(request).collect()
}

fn log_of(traffic: &[(u64, String, &str)]) -> String {
    traffic.iter().map(|(time, client, request)| line(*time, client, request)).collect()
}

#[tokio::test]
async fn it_refuses_whom_the_layer_refuses() {
    for seed in 0..4 {
        let (traffic, clock) = (traffic(seed), ManualClock::new());
        let limits = Limits::builder()
            .local(LocalBackend::builder().clock(clock.clone()))
            .parse(LIMITS)
            .unwrap();
        let service = limits
            .layer()
            .layer(service_fn(async |_| Ok::<_, Infallible>(Response::new(String::new()))));
        let mut refusers = Vec::new();
        for (time, client, request) in &traffic {
            clock.set(Duration::from_secs(1_767_225_600) + Duration::from_millis(*time));
            let ((method, path), peer) =
                (request.split_once(' ').unwrap(), SocketAddr::new(client.parse().unwrap(), 0));
            let request =
                Request::builder().method(method).uri(path).extension(peer).body(()).unwrap();
            let response = service.clone().oneshot(request).await.unwrap();
            refusers
                .extend(response.extensions().get::<Refusal>().map(|it| it.limiter().to_owned()));
        }
        let report = Desk::with_limits(LIMITS).replay(log_of(&traffic));
        let refused = RULES.map(|rule| refusers.iter().filter(|it| *it == rule).count() as u64);
        assert_eq!(RULES.map(|rule| tally(&report, rule).1), refused, "seed {seed}");
        assert!(
            refused.iter().all(|count| *count > 0) && tally(&report, "trial").1 > 1_000,
            "{refused:?}"
        );
    }
}

#[test]
fn lines_out_of_order_and_in_several_files_count_as_if_sorted() {
    let (desk, mut random) = (Desk::with_limits(LIMITS), fastrand::Rng::with_seed(1));
    let mut traffic = traffic(9);
    let sorted = desk.replay(log_of(&traffic));
    traffic.sort_by_cached_key(|(time, ..)| time + random.u64(..300_000));
    assert_eq!(desk.replay(log_of(&traffic)), sorted);

    let (older, newer) = traffic.split_at(2_000);
    let (first, second): (Vec<_>, Vec<_>) = newer.iter().cloned().partition(|_| random.bool());
    for (name, part) in [("a", &first[..]), ("b", &second), ("old", older)] {
        desk.put(name, log_of(part));
    }
    assert_eq!(desk.json("replay limits.toml a b old"), sorted);
}

#[test]
fn lines_that_are_too_late_to_sort_are_reported() {
    let desk = Desk::with_limits(ONE_A_MINUTE);
    let report = desk.replay(log_of(&traffic(1)).repeat(2));
    assert!(report["late"].as_u64() > Some(0) && report["requests"] == 12_000);
    assert_says(&desk.text("replay limits.toml access.log"), &["out of order"]);
}

#[test]
fn it_names_the_ten_hit_hardest_and_charts_the_refusals() {
    let desk = Desk::with_limits(ONE_A_MINUTE);
    let burst = |client: u64| {
        line(client * 10_000, &format!("192.0.2.{client}"), "GET /").repeat(client as usize + 1)
    };
    let report = desk.replay(String::from_iter((0..13).map(burst)));
    let rule = &report["rules"]["r"];
    assert_eq!(
        (tally(&report, "r"), &rule["keys"], &rule["keys_refused"]),
        ((91, 78), &13.into(), &12.into())
    );
    let hardest = Vec::from_iter(
        rule["hardest_hit"].as_array().unwrap().iter().map(|it| it["refused"].clone()),
    );
    assert_eq!(hardest, [12, 11, 10, 9, 8, 7, 6, 5, 4, 3]);
    assert_eq!(
        (&report["chart"]["seconds_each"], &rule["refused_over_time"][30]),
        (&4.into(), &12.into())
    );
    let text = desk.text("replay limits.toml access.log");
    assert_says(
        &text,
        &["91 matched, 78 refused", "12 of 13 clients", "192.0.2.12", "··▁··▂", "█"],
    );
}

#[test]
fn a_rule_that_waits_refuses_only_whom_it_cannot_serve_in_time() {
    let desk = Desk::with_limits("rule.r = { key = 'ip', quota = '1/s', wait = '3s' }");
    let report = desk.replay(line(0, "192.0.2.1", "GET /").repeat(6));
    assert_eq!((tally(&report, "r"), &report["rules"]["r"]["delayed"]), ((6, 2), &3.into()));
}

#[test]
fn whole_seconds_make_only_short_quotas_uncertain() {
    let desk = Desk::with_limits(
        "rule.short = { key = 'ip', quota = '5/s' }\nrule.long = { key = 'ip', quota = '50/h' }",
    );
    let exact = line(0, "192.0.2.1", "GET /");
    for (log, expected) in
        [(&*exact, [false, false]), (exact.rsplit_once(' ').unwrap().0, [true, false])]
    {
        let report = desk.replay(log);
        assert_eq!(
            ["short", "long"].map(|rule| report["rules"][rule]["uncertain"].as_bool().unwrap()),
            expected
        );
    }
    assert_says(&desk.text("replay limits.toml access.log"), &["whole seconds"]);
}

#[test]
fn a_rule_that_no_log_can_answer_is_not_replayed_and_refuses_nobody() {
    let desk = Desk::with_limits(
        "rule.header = { key = 'header:x-user', missing = 'refuse', quota = '1/h' }
         rule.closure = { key = 'account', quota = '1/h' }
         rule.slots = { key = 'all', slots = 1 }
         rule.shared = { key = 'ip', quota = '2/h', shared = true, fetch_ahead = true }",
    );
    let report = desk.replay(line(0, "192.0.2.1", "GET /").repeat(3));
    assert_eq!(tally(&report, "shared"), (3, 1));
    assert_eq!(
        json!(Vec::from_iter(report["not_replayed"].as_object().unwrap().keys())),
        json!(["closure", "header", "slots"])
    );
    assert_says(
        &desk.text("replay limits.toml access.log"),
        &["not replayed", "x-user", "account"],
    );
}

#[test]
fn behind_proxies_the_client_is_the_forwarded_one() {
    let desk = Desk::with_limits(&format!(
        "proxies = {{ header = 'x-forwarded-for', trusted = '10.0.0.0/8' }}\n{ONE_A_MINUTE}"
    ));
    let through =
        |peer, chain| line(0, peer, "GET /").replace("\"curl\"", &format!("\"curl\" \"{chain}\""));
    let lines = [
        through("10.0.0.1", "1.1.1.1, 192.0.2.1"),
        through("10.0.0.1", "192.0.2.2"),
        through("192.0.2.1", "2.2.2.2"),
    ];
    let report = desk.replay(lines.concat());
    assert_eq!(
        (tally(&report, "r"), &report["rules"]["r"]["hardest_hit"][0]["key"]),
        ((3, 1), &"192.0.2.1".into())
    );
}

#[test]
fn it_says_when_a_log_does_not_tell_who_is_behind_the_proxies() {
    let desk = Desk::with_limits(&format!(
        "proxies = {{ header = 'x-forwarded-for', hops = 1 }}\n{ONE_A_MINUTE}"
    ));
    let bare = line(0, "10.0.0.1", "GET /");
    for (log, says_so) in
        [(bare.replace("\"curl\"", "\"curl\" \"192.0.2.1\""), false), (bare, true)]
    {
        desk.put("access.log", log);
        assert_eq!(desk.text("replay limits.toml access.log").contains("x-forwarded-for"), says_so);
    }
}

#[test]
fn a_candidate_is_judged_alone_and_a_rule_says_what_others_refused() {
    let desk = Desk::with_limits(
        "rule.today = { key = 'ip', quota = '2/min' }
         rule.wide = { key = 'all', quota = '5/min' }
         rule.candidate = { key = 'ip', quota = '3/min', dry_run = true }",
    );
    let report = desk.replay(line(0, "192.0.2.1", "GET /").repeat(10));
    assert_eq!(["today", "wide", "candidate"].map(|rule| tally(&report, rule).1), [8, 0, 7]);
    assert_eq!(report["rules"]["wide"]["refused_by_others"], 8);
}
