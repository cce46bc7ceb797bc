//! Dry runs, and the events that limiters emit.

use tower_weir::{
    ConcurrencyLayer, ConcurrencyLimiter, Key, MissingKey, OnFailure, Quota, QuotaHeaders, Rate,
    RateLimitLayer, RateLimiter, RateLimiterBuilder, Rule,
};

use crate::{
    remote::{Health, Remote},
    support::{Log, app, by_user, ms, send, statuses, to},
};

fn trial(quota: impl Into<Quota>) -> RateLimiterBuilder {
    RateLimiter::builder("trial", quota).dry_run(true)
}

#[tokio::test(start_paused = true)]
async fn an_admission_is_silent_and_a_delay_or_a_refusal_is_a_debug_event() {
    let log = Log::start();
    let app = app(RateLimitLayer::global(RateLimiter::new("api", Rate::per_second(2).queue(1))));
    tokio::join!(biased; send(&app, to("/")), send(&app, to("/")), send(&app, to("/")));
    let expected = [
        "DEBUG delayed limiter=\"api\" wait=500ms",
        "DEBUG refused limiter=\"api\" reason=OverQuota retry_after=Some(1s)",
    ];
    assert_eq!(log.take(), expected);
}

#[tokio::test(start_paused = true)]
async fn a_dry_run_counts_and_reports_but_refuses_and_delays_nobody() {
    let log = Log::start();
    let layer = RateLimitLayer::global(trial(Rate::per_second(2).queue(1)).build());
    let app = app(layer.quota_headers(QuotaHeaders::Draft12));
    for _ in 0..3 {
        let answer = send(&app, to("/")).await;
        assert_eq!((answer.status, answer.took, answer.header("ratelimit")), (200, ms(0), None));
    }
    let expected = [
        "INFO would delay limiter=\"trial\" wait=500ms",
        "INFO would refuse limiter=\"trial\" reason=OverQuota retry_after=Some(1s)",
    ];
    assert_eq!(log.take(), expected);
}

#[tokio::test(start_paused = true)]
async fn a_rule_on_trial_leaves_the_enforced_rules_as_they_were() {
    let loose = trial(Rate::per_day(9)).build();
    let app = app(RateLimitLayer::all([
        Rule::global(RateLimiter::builder("closed", Rate::per_day(0)).dry_run(true).build()),
        Rule::global(&loose),
        Rule::global(Rate::per_day(2)),
    ]));
    assert_eq!(statuses(&app, ["/"; 3].map(to)).await, [200, 200, 429]);
    assert_eq!(loose.peek(Key::SHARED).await.unwrap().remaining(), 7);
}

#[tokio::test(start_paused = true)]
async fn a_dry_run_refuses_neither_for_a_missing_key_nor_for_an_outage() {
    let (log, remote) = (Log::start(), Remote::default());
    remote.server().health = Health::Failing;
    let limiter = trial(Rate::per_day(1)).backend(remote).on_failure(OnFailure::Refuse).build();
    for (rule, reason) in [
        (Rule::new(&limiter, by_user).on_missing_key(MissingKey::Refuse), "reason=MissingKey"),
        (Rule::global(&limiter), "reason=Unavailable"),
    ] {
        assert_eq!(send(&app(RateLimitLayer::all([rule])), to("/")).await.status, 200);
        assert!(log.take().last().unwrap().contains(reason));
    }
}

#[tokio::test(start_paused = true)]
async fn a_concurrency_limit_on_trial_reports_whom_it_has_no_slot_for() {
    let log = Log::start();
    let slots = ConcurrencyLimiter::builder("trial", 1).dry_run(true).build();
    let app = app(ConcurrencyLayer::global(&slots).wait());
    let held = slots.acquire(Key::SHARED).await.unwrap();
    let answer = send(&app, to("/")).await;
    assert_eq!((answer.status, answer.took), (200, ms(0)));
    assert_eq!(
        log.take(),
        ["INFO would refuse limiter=\"trial\" reason=Busy retry_after=Some(1s)"]
    );
    drop(held);
    assert_eq!((send(&app, to("/")).await.status, log.take().len()), (200, 0));
}
