//! What the client of a blocked key gets.

use futures_util::future::join_all;
use tokio::time::sleep;
use tower_weir::{Key, Quota, QuotaHeaders, Rate, RateLimitLayer, RateLimiter, Rule};

use crate::support::{app, by_user, from_user, ms, send, statuses, to};

fn limiter(name: &str, quota: &str) -> RateLimiter {
    RateLimiter::new(name, quota.parse::<Quota>().unwrap())
}

#[tokio::test(start_paused = true)]
async fn it_gets_a_429_whose_headers_all_say_when_the_block_ends() {
    let limiter = limiter("api", "100/min");
    let app = app(RateLimitLayer::new(&limiter, by_user).quota_headers(QuotaHeaders::Draft8));
    limiter.block("mallory", ms(89_500)).await.unwrap();
    let answer = send(&app, from_user("mallory")).await;
    assert_eq!((answer.status, answer.header("retry-after")), (429, Some("90")));
    assert_eq!(answer.header("ratelimit"), Some(r#""api";r=0;t=90"#));
    assert_eq!(answer.json()["detail"], "the client is blocked for now");
    assert_eq!(send(&app, from_user("alice")).await.status, 200);
}

#[tokio::test(start_paused = true)]
async fn a_sleeper_that_cannot_outwait_a_block_is_refused_at_once_and_refunded() {
    let limiter = limiter("api", "1/10s burst=1");
    let [brief, patient] = [15_000, 60_000]
        .map(|longest| app(RateLimitLayer::global(&limiter).wait_up_to(ms(longest))));
    let requests = join_all([&brief, &brief, &patient].map(|app| send(app, to("/"))));
    let (answers, ()) = tokio::join!(requests, async {
        sleep(ms(1_000)).await;
        limiter.block(Key::SHARED, ms(14_500)).await.unwrap();
    });
    let got: Vec<_> = answers.iter().map(|answer| (answer.status, answer.took)).collect();
    assert_eq!(got, [(200, ms(0)), (429, ms(1_000)), (200, ms(15_500))]);
    assert_eq!(answers[1].header("retry-after"), Some("15"));
}

#[tokio::test(start_paused = true)]
async fn a_held_request_is_refused_as_soon_as_the_block_grows_too_long_for_it() {
    let limiter = limiter("api", "10/s");
    let app = app(RateLimitLayer::global(&limiter).wait_up_to(ms(5_000)));
    limiter.block(Key::SHARED, ms(3_000)).await.unwrap();
    let (answer, ()) = tokio::join!(send(&app, to("/")), async {
        sleep(ms(100)).await;
        limiter.block(Key::SHARED, ms(60_000)).await.unwrap();
    });
    assert_eq!((answer.status, answer.took), (429, ms(100)));
}

#[tokio::test(start_paused = true)]
async fn a_quotas_own_queue_holds_a_request_no_longer_than_it_takes_to_drain() {
    let limiter = limiter("api", "1/s queue=3");
    let app = app(RateLimitLayer::global(&limiter));
    for (block, expected) in [(3_000, (200, ms(3_000))), (3_001, (429, ms(0)))] {
        limiter.block(Key::SHARED, ms(block)).await.unwrap();
        let answer = send(&app, to("/")).await;
        assert_eq!((answer.status, answer.took), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn under_several_rules_a_held_request_is_charged_when_it_goes() {
    let (upstream, tokens) = (limiter("upstream", "100/s"), limiter("tokens", "1/s burst=1"));
    let app = app(RateLimitLayer::all([Rule::global(&tokens), Rule::global(&upstream)]).wait());
    upstream.block(Key::SHARED, ms(5_000)).await.unwrap();
    let answers = join_all([(); 3].map(|()| send(&app, to("/")))).await;
    assert_eq!(Vec::from_iter(answers.iter().map(|it| it.took)), [5_000, 6_000, 7_000].map(ms));
}

#[tokio::test(start_paused = true)]
async fn a_turn_that_a_request_has_had_does_not_carry_it_through_a_later_block() {
    let (first, second) = (limiter("first", "1/2s burst=1"), limiter("second", "1/s burst=1"));
    let app = app(RateLimitLayer::all([Rule::global(&first), Rule::global(&second)]).wait());
    send(&app, to("/")).await;
    let (answer, ()) = tokio::join!(send(&app, to("/")), async {
        sleep(ms(1_900)).await;
        second.try_acquire(Key::SHARED).await.unwrap();
        sleep(ms(500)).await;
        first.block(Key::SHARED, ms(10_000)).await.unwrap();
    });
    assert_eq!((answer.status, answer.took), (200, ms(12_400)));
}

#[tokio::test(start_paused = true)]
async fn only_the_rule_whose_quota_is_used_up_locks_out() {
    let locking = |name, count| {
        RateLimiter::builder(name, Rate::per_second(count)).lockout(ms(9_000), ms(9_000)).build()
    };
    let app = app(RateLimitLayer::all([
        Rule::new(locking("user", 1), by_user),
        Rule::global(locking("all", 2)),
    ]));
    assert_eq!(statuses(&app, ["a", "a", "a", "b"].map(from_user)).await, [200, 429, 429, 200]);
    sleep(ms(1_000)).await;
    assert_eq!(statuses(&app, ["a", "b"].map(from_user)).await, [429, 200]);
}
