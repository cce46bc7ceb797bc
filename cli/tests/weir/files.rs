//! `check` and `explain`.

use serde_json::json;
use tower_weir::config::LimitsFile;

use crate::desk::{Desk, assert_says};

const LIMITS: &str = r#"
exempt.path = "/api/health"
proxies = { header = "x-forwarded-for", hops = 1 }
rule.login = { path = "/login", method = "POST", key = "ip", quota = "5/min" }
rule.api = { path = "/api/{*rest}", except = "/api/export", key = "bearer", quota = "9/s", by = "header:plan", quotas.pro = "90/s" }
rule.export = { path = "/api/export", key = "account", slots = 2, shared = true }
rule.office = { address = "10.0.0.0/8", key = "all", quota = "1/s" }
"#;

#[test]
fn check_lists_the_rules_and_what_the_service_has_to_give() {
    let desk = Desk::with_limits(LIMITS);
    assert_says(
        &desk.text("check limits.toml"),
        &["4 rules", "login: ", "closures: account", "Redis"],
    );
    assert_eq!(desk.json("check limits.toml")["closures"], json!(["account"]));
}

#[test]
fn check_fails_with_the_error_of_the_library() {
    let wrong = "[rule.r]\nkey = 'ip'\nquota = '5/fortnight'";
    let desk = Desk::with_limits(wrong);
    assert_says(
        &desk.complaint("check limits.toml"),
        &[&LimitsFile::parse(wrong).unwrap_err().to_string()],
    );
    assert_eq!(desk.command("check limits.toml").output().unwrap().status.code(), Some(1));
}

#[test]
fn explain_gives_each_rule_its_key_or_the_reason_why_it_does_not_apply() {
    let desk = Desk::with_limits(LIMITS);
    let explained =
        |request, rule| desk.json(&format!("explain limits.toml {request}"))["rules"][rule].clone();
    for (request, rule, why) in [
        ("GET /login", "login", "other methods"),
        ("POST /login/", "login", "other paths"),
        ("GET /api/export", "api", "except"),
        ("GET /api/health", "api", "[exempt]"),
        ("GET / --from 192.0.2.1", "office", "other addresses"),
    ] {
        assert_says(explained(request, rule)["why"].as_str().unwrap(), &[why]);
    }
    assert_eq!(explained("post /login?a --from 192.0.2.1", "login")["key"], "ip=192.0.2.1");
    assert_eq!(explained("GET / --from 10.1.1.1", "office")["applies"], true);
    let on_plan = explained("GET /api/a -H Authorization:~Bearer~t -H Plan:pro", "api");
    assert_eq!(on_plan, json!({ "applies": true, "key": "t", "quota": "90/s" }));
    assert_says(
        &desk.text("explain limits.toml GET /api/export"),
        &["closure account", "give --from"],
    );
}
