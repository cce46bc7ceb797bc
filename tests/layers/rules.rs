//! Several rules in one layer, and what a rule reads from a request.

use axum::http::request::Builder;
use tower_weir::{
    ConcurrencyLayer, ErrorKind, Head, Key, MissingKey, Quota, Rate, RateLimitLayer, RateLimiter,
    Rule,
};

use crate::support::{app, by_user, from_user, send, statuses, to};

fn buy(user: &str, sku: u32) -> Builder {
    from_user(user).uri(format!("/?sku={sku}"))
}

fn cost_in_query(req: &mut Head) -> u64 {
    req.query("cost").and_then(|cost| cost.parse()).unwrap_or(1)
}

#[tokio::test(start_paused = true)]
async fn a_refusal_by_one_rule_costs_nothing_under_the_other() {
    for algorithm in ["", "fixed", "calendar", "sliding", "queue=0", "pay-later", "warm-up=1h"] {
        let quota: Quota = format!("1/100day {algorithm}").parse().unwrap();
        let app = app(RateLimitLayer::all([
            Rule::new(RateLimiter::new("user", quota), by_user),
            Rule::new(RateLimiter::new("sku", quota), |req| req.query("sku")),
        ]));
        assert_eq!(send(&app, buy("alice", 1)).await.status, 200);
        assert_eq!(send(&app, buy("bob", 1)).await.json()["limit"], "sku", "{quota}");
        assert_eq!(send(&app, buy("alice", 2)).await.json()["limit"], "user", "{quota}");
        assert_eq!(send(&app, buy("bob", 2)).await.status, 200, "{quota}");
    }
}

#[tokio::test(start_paused = true)]
async fn retry_after_is_the_longest_wait_and_unnamed_rules_are_named_by_position() {
    let rates = [Rate::per_second(1), Rate::per_hour(1), Rate::per_minute(1)];
    let app = app(RateLimitLayer::all(rates.map(Rule::global)));
    assert_eq!(send(&app, to("/")).await.status, 200);
    let refused = send(&app, to("/")).await;
    assert_eq!(refused.header("retry-after"), Some("3600"));
    assert_eq!(refused.json()["limit"], "rule-2");
}

#[tokio::test(start_paused = true)]
async fn a_rule_that_can_never_pass_outranks_one_that_only_has_to_wait() {
    let app = app(RateLimitLayer::all([
        Rule::global(Rate::per_hour(1)),
        Rule::global(Rate::per_second(5)).cost(cost_in_query),
    ]));
    assert_eq!(send(&app, to("/")).await.status, 200);
    let refused = send(&app, to("/?cost=6")).await;
    assert_eq!((refused.status, refused.header("retry-after")), (429, None));
}

#[tokio::test(start_paused = true)]
async fn a_request_takes_its_cost_and_one_that_never_fits_gets_no_retry_after() {
    let app =
        app(RateLimitLayer::all([Rule::global(Rate::per_minute(5)).cost(cost_in_query)]).wait());
    for cost in [6, u64::MAX] {
        let refused = send(&app, to(&format!("/?cost={cost}"))).await;
        assert_eq!((refused.status, refused.header("retry-after")), (429, None));
    }
    let mut waits = Vec::new();
    for cost in [3, 2, 0, 2] {
        waits.push(send(&app, to(&format!("/?cost={cost}"))).await.took.as_secs());
    }
    assert_eq!(waits, [0, 0, 0, 24]);
}

#[tokio::test(start_paused = true)]
async fn a_requests_quota_comes_after_its_keys_and_before_the_limiters() {
    let limiter = RateLimiter::new("api", Rate::per_day(1));
    let plan = |req: &mut Head| req.header("paid").map(|_| Rate::per_day(3));
    let app = app(RateLimitLayer::all([Rule::new(&limiter, by_user).quota(plan)]));
    let passing = async |user, paid| {
        let seen = statuses(&app, (0..9).map(|_| from_user(user).header("paid", paid))).await;
        seen.iter().filter(|status| **status == 200).count()
    };
    assert_eq!((passing("a", "").await, passing("b", "yes").await), (1, 3));
    limiter.set_quota(Rate::per_day(2)).await.unwrap();
    limiter.set_quota_for("vip", Rate::per_day(4)).await.unwrap();
    assert_eq!((passing("c", "").await, passing("d", "yes").await), (2, 3));
    assert_eq!(passing("vip", "yes").await, 4);
    assert_eq!(passing("a", "yes").await, 2, "an upgrade keeps what was used");
}

#[tokio::test(start_paused = true)]
async fn a_plans_count_outlives_a_call_under_the_limiters_own_algorithm() {
    let limiter = RateLimiter::new("api", Rate::per_hour(100));
    let rule = Rule::new(&limiter, by_user).quota(|_| Some(Rate::per_hour(20).fixed_window()));
    let app = app(RateLimitLayer::all([rule]));
    assert_eq!(statuses(&app, ["alice"; 5].map(from_user)).await, [200; 5]);
    limiter.try_acquire("alice").await.unwrap();
    let later = statuses(&app, ["alice"; 30].map(from_user)).await;
    assert_eq!(later.iter().filter(|status| **status == 200).count(), 15);
}

#[tokio::test]
async fn more_rules_than_fit_on_the_stack_are_all_or_nothing_too() {
    let limiters: Vec<_> = (0..20)
        .map(|index| RateLimiter::new(format!("{index}"), Rate::per_day(22 - index)))
        .collect();
    let app = app(RateLimitLayer::all(limiters.iter().map(Rule::global)));
    assert_eq!(statuses(&app, ["/"; 5].map(to)).await, [200, 200, 200, 429, 429]);
    assert_eq!(limiters[0].peek(Key::SHARED).await.unwrap().remaining(), 19);
}

#[tokio::test]
async fn an_exempt_request_passes_its_rule_uncounted_but_not_the_others() {
    let is_staff = |req: &mut Head| by_user(req) == Some("staff".into());
    let rates = app(RateLimitLayer::all([
        Rule::global(Rate::per_day(1)).exempt(is_staff),
        Rule::global(Rate::per_day(4)),
    ]));
    let users = ["staff", "alice", "bob", "staff", "staff", "staff"];
    assert_eq!(statuses(&rates, users.map(from_user)).await, [200, 200, 429, 200, 200, 429]);

    let closed = app(ConcurrencyLayer::global(0).exempt(is_staff));
    assert_eq!(statuses(&closed, ["staff", "alice"].map(from_user)).await, [200, 503]);
}

#[tokio::test]
async fn requests_with_no_key_share_one_budget_unless_the_rule_passes_or_refuses_them() {
    let rule = || Rule::new(Rate::per_day(1), by_user);
    let loose = || Rule::global(Rate::per_day(99));
    for (choice, expected) in [
        (MissingKey::default(), [200, 429, 200]),
        (MissingKey::Pass, [200, 200, 200]),
        (MissingKey::Refuse, [429, 429, 200]),
    ] {
        let chosen = || rule().on_missing_key(choice);
        for layer in [RateLimitLayer::all([chosen()]), RateLimitLayer::all([loose(), chosen()])] {
            let requests = [to("/"), from_user(""), from_user("alice")];
            assert_eq!(statuses(&app(layer), requests).await, expected, "{choice:?}");
        }
    }
}

#[tokio::test]
async fn the_concurrency_layer_has_the_same_choices_for_a_missing_key() {
    let slots = tower_weir::ConcurrencyLimiter::new("export", 1);
    let _shared = slots.acquire(Key::SHARED).await.unwrap();
    for (choice, status, detail) in [
        (MissingKey::Share, 503, "every slot is taken"),
        (MissingKey::Pass, 200, "ok"),
        (MissingKey::Refuse, 503, "lacks the key"),
    ] {
        let app = app(ConcurrencyLayer::new(&slots, by_user).on_missing_key(choice));
        let answer = send(&app, to("/")).await;
        assert!(answer.status == status && answer.body.contains(detail), "{answer:?}");
        assert_eq!(send(&app, from_user("alice")).await.status, 200);
    }
}

fn two_rules_of_one_name() -> [Rule; 2] {
    [(); 2].map(|()| Rule::global(RateLimiter::new("api", Rate::per_day(1))))
}

#[test]
fn two_limiters_of_one_name_from_configuration_are_an_error() {
    let error = RateLimitLayer::try_all(two_rules_of_one_name()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidConfig);
}

#[test]
#[should_panic(expected = "two limiters in one layer are named \"api\"")]
fn two_limiters_of_one_name_in_code_panic() {
    let _ = RateLimitLayer::all(two_rules_of_one_name());
}
