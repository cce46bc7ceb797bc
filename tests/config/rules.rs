//! What each setting does to requests.

use std::{
    net::IpAddr,
    sync::{Arc, Mutex},
};

use axum::{
    Extension, Router,
    http::{StatusCode, request::Builder},
    response::IntoResponse,
    routing::get,
};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tower_weir::{Key, Rate, SharedPermit, Source, config::Limits};

use crate::support::{app, limits, passes, secs, send, text, to, verdict};

#[tokio::test]
async fn each_source_gives_the_key_that_code_would() {
    let address = Key::from("192.0.2.1".parse::<IpAddr>().unwrap());
    let request = || {
        to("/shop/caf%C3%A9/007?sku=%2B7")
            .header("X-Api-Key", "k1")
            .header("authorization", "bearer  t1")
            .header("host", "Shop.Example:80")
            .header("cookie", "a=1; session=s1")
    };
    for (key, expected) in [
        ("'ip'", address.clone()),
        ("'Header: x-API-key'", "k1".into()),
        ("'query:sku'", "+7".into()),
        ("'query:sku as number'", 7.into()),
        ("'cookie:session'", "s1".into()),
        ("'param:shop'", "café".into()),
        ("'param:sku AS number'", 7.into()),
        ("'param:shop as number'", Key::SHARED),
        ("'bearer'", "t1".into()),
        ("'host'", "shop.example".into()),
        ("'path'", "/shop/café/007".into()),
        ("'all'", Key::SHARED),
        ("'my-closure'", "GET".into()),
        ("['bearer']", "t1".into()),
        ("['ip', 'bearer', 'param:sku']", (address, "t1", "007").into()),
        ("['ip', 'header:absent']", Key::SHARED),
    ] {
        for limit in ["quota = '0/s'", "slots = 0"] {
            let seen = Arc::new(Mutex::new(None));
            let noted = Arc::clone(&seen);
            let limits = Limits::builder()
                .key("my-closure", |req| Some(Key::from(req.method.as_str())))
                .inspect_refusal(move |_, key, _| *noted.lock().unwrap() = Some(key.clone()))
                .parse(&format!("[rule.r]\npath = '/shop/{{shop}}/{{sku}}'\nkey = {key}\n{limit}"));
            send(&Router::new().nest("/shop", app(&limits.unwrap())), request()).await;
            assert_eq!(seen.lock().unwrap().as_ref(), Some(&expected), "{key}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_with_no_key_shares_passes_or_is_refused() {
    for (missing, expected) in [("", 3), ("missing = 'pass'", 20), ("missing = 'Refuse'", 0)] {
        let app = app(&limits(&format!("[rule.r]\nkey = 'bearer'\nquota = '3/h'\n{missing}")));
        assert_eq!(passes(&app, || to("/")).await, expected, "{missing}");
    }
}

#[tokio::test(start_paused = true)]
async fn quotas_are_all_or_nothing_and_a_refused_request_takes_no_slot() {
    let limits = limits(
        "[rule.user]\nkey = 'header:user'\nquota = '2/h'\n[rule.site]\nkey = 'all'\nquota = '5/h'\n\
         [rule.a-slot]\nkey = 'all'\nslots = 1\nwait = '1h'",
    );
    let (app, mut passed) = (app(&limits), Vec::new());
    for user in ["a", "b", "c"] {
        passed.push(passes(&app, || to("/").header("user", user)).await);
    }
    assert_eq!(passed, [2, 2, 1]);
    assert_eq!(limits.rate_limiter("user").unwrap().status("c").await.unwrap().used(), 1);
    let _taken =
        limits.concurrency_limiter("a-slot").unwrap().try_acquire(Key::SHARED).await.unwrap();
    assert_eq!(verdict(&app, to("/").header("user", "d")).await, "site");
}

#[tokio::test(start_paused = true)]
async fn plans_pick_the_quota_and_the_slots_and_the_handles_know_them() {
    let limits = limits(
        "[rule.rate]\npath = '/rate'\nkey = 'header:user'\nquota = '2/h'\n\
         by = 'header:tier as number'\nquotas = { 007 = '5/h', 0 = '0/h' }\n\
         [rule.slots]\npath = '/slots'\nkey = 'header:user'\nslots = 2\n\
         by = 'header:tier as number'\nquotas = { 007 = 5, 0 = 0 }",
    );
    let app = app(&limits);
    for (tier, expected, source) in
        [("7", 5, Source::Plan), ("0", 0, Source::Plan), ("x", 2, Source::BuiltIn)]
    {
        let request = |path| to(path).header("user", tier).header("tier", tier);
        assert_eq!(passes(&app, || request("/rate")).await, expected);
        let _held = join_all((0..9).map(|_| send(&app, request("/slots")))).await;

        let rate = limits.rate_limiter_on_plan("rate", tier).unwrap().status(tier).await.unwrap();
        assert_eq!((rate.used(), rate.source()), (expected as u64, source));
        let slots =
            limits.concurrency_limiter_on_plan("slots", tier).unwrap().status(tier).await.unwrap();
        assert_eq!((slots.in_use(), slots.limit(), slots.source()), (expected, expected, source));
    }
    assert!(limits.rate_limiter("slots").is_none() && limits.concurrency_limiter("none").is_none());
}

/// Sends them at once, and gives the seconds until each is answered, or the rule that refuses it.
async fn outcomes(app: &Router, requests: impl IntoIterator<Item = Builder>) -> String {
    let started = Instant::now();
    let outcome = async |request| match verdict(app, request).await.as_str() {
        "ok" => format!("{}s", started.elapsed().as_secs()),
        rule => rule.into(),
    };
    join_all(requests.into_iter().map(outcome)).await.join(" ")
}

#[tokio::test(start_paused = true)]
async fn each_rule_has_its_own_wait() {
    let app = app(&limits(
        "[rule.patient]\nkey = 'path'\nquota = '1/s'\nwait = '2s'\n\
         [rule.strict]\npath = '/strict'\nkey = 'all'\nquota = '2/h'",
    ));
    assert_eq!(outcomes(&app, ["/"; 4].map(to)).await, "0s 1s 2s patient");
    assert_eq!(outcomes(&app, ["/strict"; 3].map(to)).await, "0s 1s strict");
}

#[tokio::test(start_paused = true)]
async fn a_request_that_waits_for_its_own_slot_holds_none_of_everybodys() {
    let limits = limits(
        "[rule.a-site]\nkey = 'all'\nslots = 2\n[rule.rate]\nkey = 'all'\nquota = '1/s burst=3'\nwait = '9s'\n\
         [rule.export]\npath = '/export'\nkey = 'ip'\nslots = 1\nwait = '25s'",
    );
    let slow = get(async || {
        sleep(secs(10)).await;
        "ok"
    });
    let app = Router::new().route("/export", slow).fallback(async || "ok").layer(limits.layer());
    let requests = ["/export", "/export", "/export", "/export", "/"].map(to);
    assert_eq!(outcomes(&app, requests).await, "10s 20s 30s export 2s");
}

#[tokio::test]
async fn every_fixed_slot_is_held_until_the_body_is_gone_and_an_adaptive_one_until_the_head() {
    for fixed in 1..=5 {
        let rules = (0..fixed).map(|at| format!("[rule.{at}]\nkey = 'all'\nslots = 1\n"));
        let limits =
            limits(&(String::from_iter(rules) + "[rule.shield]\nkey = 'all'\nslots = 'adaptive'"));
        let in_use = async || {
            let mut in_use = 0;
            for rule in limits.rule_names() {
                in_use +=
                    limits.concurrency_limiter(&rule).unwrap().in_use(Key::SHARED).await.unwrap();
            }
            in_use
        };
        let response = send(&app(&limits), to("/")).await;
        assert_eq!((in_use().await, verdict(&app(&limits), to("/")).await), (fixed, "0".into()));
        assert_eq!((text(response).await, in_use().await), ("ok".into(), 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_for_a_slot_frees_the_others_has_the_quota_headers_and_can_be_refunded() {
    let file = "quota_headers = 'x-ratelimit'\n[rule.rate]\nkey = 'all'\nquota = '9/h'\n\
                [rule.first]\nkey = 'all'\nslots = 1\n[rule.second]\nkey = 'all'\nslots = 1\nwait = ";
    for (wait, refunds, remaining) in
        [("'0s'", false, "8"), ("'0s'", true, "9"), ("'1s'", true, "9")]
    {
        let builder = Limits::builder().refund_if(move |it| refunds && it.status.is_server_error());
        let limits = builder.parse(&(file.to_owned() + wait)).unwrap();
        let _taken =
            limits.concurrency_limiter("second").unwrap().try_acquire(Key::SHARED).await.unwrap();
        let response = send(&app(&limits), to("/")).await;
        assert_eq!(response.status(), 503);
        assert_eq!(response.headers()["x-ratelimit-remaining"], remaining);
        let left =
            limits.rate_limiter("rate").unwrap().peek(Key::SHARED).await.unwrap().remaining();
        assert_eq!(left.to_string(), remaining);
        assert_eq!(
            limits.concurrency_limiter("first").unwrap().in_use(Key::SHARED).await.unwrap(),
            0
        );
    }
}

#[tokio::test(start_paused = true)]
async fn headers_list_the_rules_that_were_met_but_no_dry_run() {
    let app = app(&limits(
        "quota_headers = 'draft8'\n[rule.a]\npath = '/a'\nkey = 'all'\nquota = '1/min'\n\
         [rule.b]\npath = '/b'\nkey = 'all'\nquota = '2/min'\n[rule.c]\nkey = 'all'\nquota = '60/min'\n\
         [rule.trial]\nkey = 'all'\nquota = '0/min'\ndry_run = true",
    ));
    for (path, expected) in [
        ("/b", r#""b";r=1;t=30, "c";r=59;t=1"#),
        ("/a", r#""a";r=0;t=60, "c";r=58;t=2"#),
        ("/a", r#""a";r=0;t=60"#),
    ] {
        assert_eq!(send(&app, to(path)).await.headers()["ratelimit"], expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_lockout_doubles_up_to_the_longest() {
    let app =
        app(&limits("[rule.login]\nkey = 'ip'\nquota = '1/s'\nlockout = ['1 min', '1min 30s']"));
    for expected in [60, 90, 90] {
        assert_eq!(passes(&app, || to("/")).await, 1);
        assert_eq!(send(&app, to("/")).await.headers()["retry-after"], expected.to_string());
        sleep(secs(expected)).await;
    }
}

#[tokio::test]
async fn the_builders_options_apply_to_both_kinds_of_rule_and_outlast_a_reload() {
    let file = "[rule.rate]\npath = '/rate'\nkey = 'all'\nquota = '0/s'\n[rule.slot]\npath = '/slot'\nkey = 'all'\nslots = 1";
    let limits = Limits::builder()
        .on_refusal(|refusal, _| {
            (StatusCode::IM_A_TEAPOT, refusal.limiter().to_owned()).into_response()
        })
        .list_most_refused()
        .expose_permit();
    let limits = limits.parse("[rule.other]\nkey = 'all'\nslots = 1").unwrap();
    limits.replace(file).unwrap();
    let kept = Arc::new(Mutex::new(Vec::new()));
    let keep = async move |Extension(it): Extension<SharedPermit>| kept.lock().unwrap().push(it);
    let app = Router::new().fallback(keep).layer(limits.layer());
    for (path, status) in [("/free", 200), ("/slot", 200), ("/slot", 418), ("/rate", 418)] {
        assert_eq!(send(&app, to(path)).await.status(), status, "{path}");
    }
    let once = Some(vec![(Key::SHARED, 1)]);
    assert_eq!(limits.rate_limiter("rate").unwrap().most_refused(), once);
    assert_eq!(limits.concurrency_limiter("slot").unwrap().most_refused(), once);
}

#[tokio::test]
async fn a_rule_that_has_matched_nothing_and_one_that_is_overridden_can_be_seen() {
    let file = "[rule.hit]\npath = '/a'\nkey = 'all'\nquota = '9/h'\n[rule.slip]\npath = '/b/'\nkey = 'all'\nslots = 1";
    let limits = limits(file);
    assert_eq!(limits.unmatched(), ["hit", "slip"]);
    assert_eq!(outcomes(&app(&limits), ["/a", "/b"].map(to)).await.split(' ').count(), 2);
    limits.replace(&file.replace("9/h", "8/h")).unwrap();
    assert_eq!(limits.unmatched(), ["slip"]);
    limits.replace(&file.replace("/a", "/c")).unwrap();
    assert_eq!(limits.unmatched(), ["hit", "slip"]);

    assert_eq!(limits.overridden().await.unwrap(), [""; 0]);
    limits.rate_limiter("hit").unwrap().set_quota(Rate::per_hour(1)).await.unwrap();
    limits.concurrency_limiter("slip").unwrap().set_limit(1).await.unwrap();
    assert_eq!(limits.overridden().await.unwrap(), ["hit", "slip"]);
}
