//! The deadline and the failure policy, on a backend that fails when told to.

use axum::{Router, http::StatusCode};
use tokio::time::{advance, sleep};
use tower_weir::{
    ConcurrencyLayer, ConcurrencyLimiter, ErrorKind, Key, OnFailure, Rate, RateLimitLayer,
    RateLimiter, RateLimiterBuilder, Reason, Rule,
};

use crate::{
    remote::{Health, Remote},
    support::{Log, app, by_user, from_user, ms, send, statuses, to},
};

fn two_a_day(remote: &Remote) -> RateLimiterBuilder {
    RateLimiter::builder("api", Rate::per_day(2)).backend(remote.clone())
}

async fn timed(app: &Router) -> (u16, u128) {
    let answer = send(app, to("/")).await;
    (answer.status, answer.took.as_millis())
}

#[tokio::test(start_paused = true)]
async fn while_the_backend_fails_a_rate_limit_follows_its_policy() {
    for health in [Health::Failing, Health::Silent] {
        for (policy, expected) in [
            (OnFailure::default(), [200, 200, 429]),
            (OnFailure::Allow, [200, 200, 200]),
            (OnFailure::Refuse, [503, 503, 503]),
        ] {
            let limiter = two_a_day(&Remote::new(health)).on_failure(policy).build();
            let app = app(RateLimitLayer::global(limiter));
            assert_eq!(statuses(&app, ["/"; 3].map(to)).await, expected, "{policy:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn while_the_backend_fails_a_concurrency_limit_follows_its_policy() {
    for health in [Health::Failing, Health::Silent] {
        for (policy, first, second) in [
            (OnFailure::Local, None, 503),
            (OnFailure::Allow, None, 200),
            (OnFailure::Refuse, Some(Reason::Unavailable), 503),
        ] {
            let slots = ConcurrencyLimiter::builder("export", 1).backend(Remote::new(health));
            let slots = slots.on_failure(policy).build();
            let held = slots.try_acquire(Key::SHARED).await;
            assert_eq!(held.as_ref().err().map(|refusal| refusal.reason()), first);
            assert!(slots.is_backend_down());
            assert_eq!(
                timed(&app(ConcurrencyLayer::global(slots))).await,
                (second, 0),
                "{policy:?}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_backend_that_is_down_is_a_503_whatever_the_layers_status_and_costs_nothing_elsewhere() {
    let local = RateLimiter::new("user", Rate::per_day(1));
    let shared = two_a_day(&Remote::new(Health::Failing)).on_failure(OnFailure::Refuse).build();
    let layer = RateLimitLayer::all([Rule::global(&local), Rule::global(shared)]);
    let refused = send(&app(layer.status(StatusCode::FORBIDDEN)), to("/")).await;
    assert_eq!((refused.status, refused.header("retry-after")), (503, Some("1")));
    assert!(!refused.body.contains("connection refused"), "{}", refused.body);
    assert_eq!(local.peek(Key::SHARED).await.unwrap().remaining(), 1);
}

#[tokio::test(start_paused = true)]
async fn only_the_first_request_waits_for_a_silent_backend_and_only_until_the_deadline() {
    let builder = two_a_day(&Remote::new(Health::Silent));
    for (builder, deadline) in [(builder.clone(), 250), (builder.deadline(ms(40)), 40)] {
        let app = app(RateLimitLayer::global(builder.build()));
        assert_eq!(timed(&app).await, (200, deadline));
        assert_eq!(timed(&app).await, (200, 0));
        sleep(ms(10_000)).await;
        assert_eq!(timed(&app).await, (429, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_answer_within_the_deadline_counts() {
    let limiter =
        two_a_day(&Remote::new(Health::Slow(ms(100)))).on_failure(OnFailure::Refuse).build();
    let app = app(RateLimitLayer::global(&limiter));
    assert_eq!(statuses(&app, ["/"; 3].map(to)).await, [200, 200, 429]);
    assert!(!limiter.is_backend_down());
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_too_busy_to_serve_its_timers_gives_a_call_up_to_three_deadlines_more() {
    for (health, busy_for, expected) in [
        (Health::Slow(ms(400)), 255, (503, 255)),
        (Health::Slow(ms(400)), 256, (200, 400)),
        (Health::Silent, 300, (503, 1_050)),
    ] {
        let remote = Remote::default();
        let limiter = two_a_day(&remote).on_failure(OnFailure::Refuse).build();
        let app = app(RateLimitLayer::global(limiter));
        assert_eq!(timed(&app).await, (200, 0));
        remote.server().health = health;
        assert_eq!(tokio::join!(biased; timed(&app), advance(ms(busy_for))).0, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_is_logged_once_and_ends_by_itself_with_the_shared_count_in_force_again() {
    let (log, remote) = (Log::start(), Remote::default());
    let limiter = two_a_day(&remote).on_failure(OnFailure::Allow).build();
    let app = app(RateLimitLayer::global(&limiter));
    assert_eq!(timed(&app).await.0, 200);

    for _ in 0..2 {
        remote.server().health = Health::Failing;
        let calls = remote.server().calls;
        assert_eq!(statuses(&app, ["/"; 50].map(to)).await, [200; 50]);
        sleep(ms(1_000)).await;
        assert!(remote.server().calls - calls < 10, "only probes reach it");
        let down = "WARN the backend is down limiter=\"api\" error=the backend is unavailable: \
                    connection refused policy=Allow";
        assert_eq!(log.take(), [down]);

        remote.server().health = Health::Up;
        sleep(ms(1_000)).await;
        assert!(!limiter.is_backend_down());
        assert_eq!(log.take(), ["INFO the backend is back limiter=\"api\""]);
    }
    assert_eq!(statuses(&app, ["/"; 2].map(to)).await, [200, 429]);
}

#[tokio::test(start_paused = true)]
async fn the_probe_of_a_concurrency_limit_leaves_no_slot_taken() {
    let remote = Remote::new(Health::Failing);
    let slots = ConcurrencyLimiter::builder("export", 1).backend(remote.clone());
    let app = app(ConcurrencyLayer::global(slots.on_failure(OnFailure::Refuse).build()));
    assert_eq!(timed(&app).await.0, 503);
    remote.server().health = Health::Up;
    sleep(ms(1_000)).await;
    assert_eq!(timed(&app).await.0, 200);
}

#[tokio::test(start_paused = true)]
async fn probing_ends_with_the_last_handle() {
    let remote = Remote::new(Health::Failing);
    assert_eq!(timed(&app(RateLimitLayer::global(two_a_day(&remote).build()))).await.0, 200);
    sleep(ms(1_000)).await;
    let calls = remote.server().calls;
    sleep(ms(10_000)).await;
    assert_eq!(remote.server().calls, calls);
}

#[tokio::test(start_paused = true)]
async fn a_node_on_its_own_enforces_the_quotas_that_it_last_saw() {
    let remote = Remote::default();
    let operator = two_a_day(&remote).build();
    operator.set_quota(Rate::per_day(1)).await.unwrap();
    operator.set_quota_for("vip", Rate::per_day(3)).await.unwrap();
    let app = app(RateLimitLayer::new(two_a_day(&remote).build(), by_user));
    assert_eq!(send(&app, from_user("vip")).await.status, 200);

    remote.server().health = Health::Failing;
    assert_eq!(statuses(&app, ["alice"; 2].map(from_user)).await, [200, 429]);
    assert_eq!(statuses(&app, ["vip"; 3].map(from_user)).await, [200, 200, 429]);
}

#[tokio::test(start_paused = true)]
async fn what_a_node_keeps_for_after_an_outage_is_bounded_and_it_says_when_that_is_reached() {
    for (key_length, offered, charged) in [(8, 50_100, 50_000), (1 << 20, 20, 8)] {
        let (remote, log) = (Remote::new(Health::Failing), Log::start());
        let limiter = two_a_day(&remote).build();
        let keys = || (0..offered).map(|key: usize| format!("{key:08}").repeat(key_length / 8));
        for key in keys() {
            limiter.try_acquire(key).await.unwrap();
        }
        remote.server().health = Health::Up;
        sleep(ms(2_000)).await;
        let mut known = 0;
        for key in keys() {
            known += 2 - limiter.peek(key).await.unwrap().remaining();
        }
        assert_eq!(known, charged);
        assert_eq!(log.warnings().concat().matches("too many keys in this outage").count(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiter_is_not_stranded_by_a_backend_that_goes_silent() {
    let remote = Remote::default();
    let slots = || ConcurrencyLimiter::builder("export", 1).backend(remote.clone()).build();
    let _held_elsewhere = slots().acquire(Key::SHARED).await.unwrap();
    let waiter = tokio::spawn(send(&app(ConcurrencyLayer::global(slots()).wait()), to("/")));
    sleep(ms(100)).await;
    remote.server().health = Health::Silent;
    sleep(ms(2_000)).await;
    assert!(waiter.is_finished());
    assert_eq!(waiter.await.unwrap().status, 200);
}

#[tokio::test(start_paused = true)]
async fn an_operators_calls_report_the_failure_whatever_the_policy() {
    let limiter = two_a_day(&Remote::new(Health::Silent)).on_failure(OnFailure::Allow).build();
    for error in [
        limiter.peek("alice").await.unwrap_err(),
        limiter.reset("alice").await.unwrap_err(),
        limiter.set_quota(Rate::per_day(9)).await.unwrap_err(),
    ] {
        assert_eq!(error.kind(), ErrorKind::Unavailable);
        assert!(error.to_string().ends_with("no answer within 250ms"), "{error}");
    }
}
