//! Quota headers, read back with a structured-fields parser that is not ours.

use std::time::Duration;

use axum::{
    Router,
    body::Body,
    http::{HeaderMap, Request, StatusCode},
    response::IntoResponse,
    routing::get,
};
use sfv::{List, ListEntry, Parser};
use tower::ServiceExt;
use tower_weir::{
    ConcurrencyLayer, ConcurrencyLimiter, Quota,
    QuotaHeaders::{self, Draft8, Draft12, XRateLimit},
    Rate, RateLimitLayer, RateLimiter, Rule,
};

fn rule(name: &str, quota: &str) -> Rule {
    Rule::global(RateLimiter::new(name, quota.parse::<Quota>().unwrap()))
}

fn layer<const N: usize>(dialect: QuotaHeaders, rules: [Rule; N]) -> RateLimitLayer {
    RateLimitLayer::all(rules).quota_headers(dialect)
}

fn home() -> Router {
    Router::new().route("/", get(async || "ok"))
}

struct Answer(u16, HeaderMap);

async fn fetch(app: &Router) -> Answer {
    let response = app.clone().oneshot(Request::new(Body::empty())).await.unwrap();
    Answer(response.status().as_u16(), response.into_parts().0.headers)
}

impl Answer {
    /// Each item's name, and its two parameters, which must be `labels`.
    fn items(&self, field: &str, labels: [&str; 2]) -> Vec<(String, i64, i64)> {
        let [line] = self.1.get_all(field).iter().collect::<Vec<_>>()[..] else {
            panic!("not one line of {field} in {:?}", self.1)
        };
        let list: List = Parser::new(line.as_bytes()).parse().unwrap();
        let read = |entry| {
            let ListEntry::Item(item) = entry else { panic!("an inner list in {line:?}") };
            assert!(item.params.keys().map(|key| key.as_str()).eq(labels), "{line:?}");
            let number = |index: usize| item.params[index].as_integer().unwrap().into();
            (item.bare_item.as_string().unwrap().as_str().to_owned(), number(0), number(1))
        };
        list.into_iter().map(read).collect()
    }

    fn policies(&self) -> Vec<(String, i64, i64)> {
        self.items("ratelimit-policy", ["q", "w"])
    }

    /// In the dialect of draft 12.
    fn left(&self) -> Vec<(String, i64, i64)> {
        self.items("ratelimit", ["a", "w"])
    }

    fn number(&self, field: &str) -> Option<i64> {
        self.1.get(field).map(|value| value.to_str().unwrap().parse().unwrap())
    }

    fn trio(&self) -> [Option<i64>; 3] {
        ["limit", "remaining", "reset"].map(|name| self.number(&format!("x-ratelimit-{name}")))
    }
}

fn item(name: &str, count: i64, seconds: i64) -> (String, i64, i64) {
    (name.into(), count, seconds)
}

#[tokio::test]
async fn there_are_none_unless_asked_for_or_where_no_rule_applies() {
    let exempt = layer(Draft12, [rule("api", "1/day").exempt(|_| true)]);
    let app = home().layer(exempt).layer(RateLimitLayer::global(Rate::per_day(1)));
    for status in [200, 429] {
        let answer = fetch(&app).await;
        assert_eq!(answer.0, status);
        assert!(!answer.1.keys().any(|name| name.as_str().contains("ratelimit")));
    }
}

#[tokio::test(start_paused = true)]
async fn each_dialect_tells_the_quota_what_is_left_and_when_it_is_back() {
    let mut answers = Vec::new();
    for dialect in [Draft12, Draft8, XRateLimit] {
        let app = home().layer(layer(dialect, [rule("api", "100/min fixed").cost(|_| 29)]));
        fetch(&app).await;
        tokio::time::advance(Duration::from_millis(43_500)).await;
        answers.push(fetch(&app).await);
    }
    let [twelve, eight, trio] = &answers[..] else { unreachable!() };
    assert_eq!(twelve.1["ratelimit-policy"], r#""api";q=100;w=60"#);
    assert_eq!(twelve.1["ratelimit"], r#""api";a=42;w=17"#);
    assert_eq!(twelve.left(), [item("api", 42, 17)]);
    assert_eq!(eight.policies(), [item("api", 100, 60)]);
    assert_eq!(eight.items("ratelimit", ["r", "t"]), [item("api", 42, 17)]);
    assert_eq!(trio.trio(), [100, 42, 17].map(Some));
    assert!(twelve.trio() == [None; 3] && !trio.1.contains_key("ratelimit"));
}

#[tokio::test(start_paused = true)]
async fn a_policy_is_in_whole_seconds_and_whole_numbers_that_a_parser_takes() {
    for (quota, count, seconds) in [
        ("5/250ms", 20, 1),
        ("3/1500ms", 4, 2),
        ("10/s burst=20", 10, 1),
        ("0/min", 0, 60),
        ("999,999,999,999,999/ms", 999_999_999_999_999, 1),
        ("999,999,999,999,999/s pay-later", 999_999_999_999_999, 1),
    ] {
        let answer = fetch(&home().layer(layer(Draft12, [rule("api", quota)]))).await;
        assert_eq!(answer.policies(), [item("api", count, seconds)], "{quota}");
        assert_eq!(answer.left().len(), 1, "{quota}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_policy_is_the_quota_that_applied_to_the_request() {
    let paid = rule("api", "1/min").quota(|_| Some(Rate::per_hour(600)));
    let answer = fetch(&home().layer(layer(Draft12, [paid]))).await;
    assert_eq!(
        (answer.policies(), answer.left()),
        (vec![item("api", 600, 3_600)], vec![item("api", 599, 6)])
    );
}

#[tokio::test(start_paused = true)]
async fn a_name_with_quotes_and_separators_comes_back_as_it_was() {
    let name = r#"a "b", c;q=1 \"#;
    let app = home()
        .layer(layer(Draft12, [rule(name, "2/s")]))
        .layer(layer(Draft12, [rule(name, "3/s")]));
    assert_eq!(fetch(&app).await.left(), [item(name, 1, 1), item(&format!("{name}-2"), 2, 1)]);
}

#[tokio::test(start_paused = true)]
async fn stacked_layers_add_to_each_others_headers_under_unique_names() {
    let unnamed = |count| RateLimitLayer::global(Rate::per_minute(count)).quota_headers(Draft12);
    let app = home()
        .layer(layer(Draft12, [rule("user", "2/min"), rule("sku", "3/min")]))
        .layer(unnamed(4))
        .layer(unnamed(5))
        .layer(unnamed(6));
    let answer = fetch(&app).await;
    let names = ["user", "sku", "rule-1", "rule-1-2", "rule-1-3"].into_iter().zip(2..);
    let policies = names.clone().map(|(name, count)| item(name, count, 60));
    assert_eq!(answer.policies(), Vec::from_iter(policies));
    let left = names.map(|(name, count)| item(name, count - 1, 60 / count));
    assert_eq!(answer.left(), Vec::from_iter(left));
}

#[tokio::test(start_paused = true)]
async fn the_trio_tells_of_the_limit_with_the_least_left_in_any_order() {
    let tight = || rule("tight", "2/min");
    let loose = || rule("loose", "9/min");
    for app in [
        home().layer(layer(XRateLimit, [loose(), tight()])),
        home().layer(layer(XRateLimit, [loose()])).layer(layer(XRateLimit, [tight()])),
        home().layer(layer(XRateLimit, [tight()])).layer(layer(XRateLimit, [loose()])),
    ] {
        assert_eq!(fetch(&app).await.trio(), [2, 1, 30].map(Some));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusals_retry_after_covers_the_limit_that_refused_and_every_spent_one() {
    let mut random = fastrand::Rng::with_seed(12);
    for algorithm in ["", "pay-later", "warm-up=9s", "fixed", "calendar", "sliding"] {
        let costly = rule("inner", &format!("7/20s {algorithm}")).cost(|_| 3);
        let app = home()
            .layer(layer(Draft12, [costly, rule("beside", "9/min")]))
            .layer(layer(Draft12, [rule("outer", "25/min")]));
        let mut refusals = 0;
        for _ in 0..200 {
            tokio::time::advance(Duration::from_millis(random.u64(..4_000))).await;
            let answer = fetch(&app).await;
            if answer.0 == 429 {
                let left = answer.left();
                let spent = left.iter().filter(|(_, remaining, _)| *remaining == 0);
                let longest = spent.chain(&left[..1]).map(|(_, _, seconds)| *seconds).max();
                assert!(answer.number("retry-after") >= longest, "{algorithm}: {:?}", answer.1);
                refusals += 1;
            }
        }
        assert!(refusals > 50, "{algorithm}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_retry_after_from_further_in_shortens_no_time() {
    let busy = || {
        Router::new()
            .route("/", get(async || (StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "2")])))
    };
    let no_slot = || home().layer(ConcurrencyLayer::global(ConcurrencyLimiter::new("none", 0)));
    let spent = || home().layer(RateLimitLayer::global(Rate::new(1, Duration::from_secs(2))));
    for (inner, retry_after) in
        [(&busy as &dyn Fn() -> Router, Some(2)), (&no_slot, None), (&spent, Some(2))]
    {
        let second_answer = async |dialect| {
            let app = inner().layer(layer(dialect, [rule("api", "1000/day fixed")]));
            fetch(&app).await;
            fetch(&app).await
        };
        let (trio, draft) = (second_answer(XRateLimit).await, second_answer(Draft12).await);
        assert_eq!(trio.trio(), [1_000, 998, 86_400].map(Some));
        assert_eq!(draft.left(), [item("api", 998, 86_400)]);
        assert_eq!([trio.number("retry-after"), draft.number("retry-after")], [retry_after; 2]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_retry_after_of_ones_own_that_is_too_short_gives_way_to_the_true_time() {
    let hasty = layer(Draft12, [rule("api", "5/day fixed").cost(|_| 3)])
        .on_refusal(|_, _| [("retry-after", "2")].into_response());
    let app = home().layer(hasty);
    fetch(&app).await;
    let refused = fetch(&app).await;
    assert_eq!(refused.left(), [item("api", 2, 86_400)]);
    assert_eq!(refused.number("retry-after"), Some(86_400));
}

#[tokio::test(start_paused = true)]
async fn the_name_in_a_refusals_body_means_no_other_limiter_in_its_headers() {
    let bare = |count| RateLimitLayer::global(Rate::per_minute(count));
    let closed = RateLimiter::new("rule-1", Rate::per_minute(0));
    let handler = get(async move || closed.try_acquire("alice").await);
    let slots = ConcurrencyLayer::global(ConcurrencyLimiter::new("rule-1", 0));
    for (inner, listed) in [
        (home().layer(bare(0)), vec![]),
        (home().layer(bare(0).quota_headers(XRateLimit)), vec![]),
        (home().layer(bare(0).quota_headers(Draft12)), vec![item("rule-1", 0, 60)]),
        (home().layer(slots), vec![]),
        (Router::new().route("/", handler), vec![]),
    ] {
        let app = inner.layer(bare(5).quota_headers(Draft12)).layer(bare(6).quota_headers(Draft12));
        let (head, body) = app.oneshot(Request::new(Body::empty())).await.unwrap().into_parts();
        let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
        assert_eq!(serde_json::from_slice::<serde_json::Value>(&body).unwrap()["limit"], "rule-1");
        let outer = vec![item("rule-1-2", 5, 60), item("rule-1-3", 6, 60)];
        assert_eq!(Answer(0, head.headers).policies(), [listed, outer].concat());
    }
}

#[tokio::test(start_paused = true)]
async fn retry_after_grows_to_cover_an_outer_limit_that_the_refused_request_spent() {
    let app = home()
        .layer(layer(Draft12, [rule("inner", "1/s")]))
        .layer(layer(Draft12, [rule("outer", "2/min")]));
    fetch(&app).await;
    let refused = fetch(&app).await;
    assert_eq!(refused.left(), [item("inner", 0, 1), item("outer", 0, 30)]);
    assert_eq!((refused.0, refused.number("retry-after")), (429, Some(30)));
}

#[tokio::test(start_paused = true)]
async fn own_refusals_and_those_of_inner_layers_carry_the_headers_too() {
    let busy = layer(Draft12, [rule("api", "1/min")]).on_refusal(|_, _| "busy".into_response());
    let app = home().layer(ConcurrencyLayer::global(0)).layer(busy);
    for status in [503, 200] {
        let answer = fetch(&app).await;
        assert_eq!((answer.0, answer.left()), (status, vec![item("api", 0, 60)]));
    }
}

#[tokio::test(start_paused = true)]
async fn after_a_wait_the_time_shown_counts_from_the_response() {
    let app = home().layer(layer(Draft12, [rule("api", "6/min queue=5")]));
    let answers = tokio::join!(biased; fetch(&app), fetch(&app));
    assert_eq!(answers.0.left(), [item("api", 0, 10)]);
    assert_eq!(answers.1.left(), [item("api", 0, 10)]);
}

#[tokio::test(start_paused = true)]
async fn headers_that_came_from_upstream_are_kept() {
    for (upstream, expected) in [
        (("ratelimit-policy", r#""api";q=9;w=9"#), vec![item("api-2", 1, 1)]),
        (("ratelimit", r#""api";a=9;w=9"#), vec![item("api", 9, 9), item("api-2", 1, 1)]),
        (("ratelimit", ""), vec![item("api", 1, 1)]),
    ] {
        let proxy = Router::new().route("/", get(async move || [upstream]));
        let answer = fetch(&proxy.layer(layer(Draft12, [rule("api", "2/s")]))).await;
        assert_eq!(answer.left(), expected, "{upstream:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn of_two_spent_limits_the_trio_tells_of_the_one_that_lasts_longer() {
    let short = || rule("short", "1/s");
    let long = || rule("long", "1/min");
    for app in [
        home().layer(layer(XRateLimit, [short(), long()])),
        home().layer(layer(XRateLimit, [long()])).layer(layer(XRateLimit, [short()])),
        home().layer(layer(XRateLimit, [short()])).layer(layer(XRateLimit, [long()])),
    ] {
        assert_eq!(fetch(&app).await.trio(), [1, 0, 60].map(Some));
    }
}
