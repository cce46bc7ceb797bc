//! Two nodes on a backend that another crate could have written.

use axum::{Router, routing::get};
use futures_util::future::join_all;
use tokio::time::sleep;
use tower_weir::{
    ConcurrencyLayer, ConcurrencyLimiter, ErrorKind, Key, Quota, Rate, RateLimitLayer, RateLimiter,
    Rule, Source,
};

use crate::{
    remote::{Health, Remote},
    support::{app, by_user, from_user, ms, send, statuses, to},
};

fn on(remote: &Remote, name: &str, quota: impl Into<Quota>) -> RateLimiter {
    RateLimiter::builder(name, quota).backend(remote.clone()).build()
}

#[tokio::test(start_paused = true)]
async fn two_nodes_on_a_backend_that_stores_bytes_decide_as_one_local_limiter_does() {
    let mut random = fastrand::Rng::with_seed(4);
    for algorithm in ["", "queue=2", "pay-later", "warm-up=2s", "fixed", "sliding"] {
        let (remote, quota) =
            (Remote::default(), format!("3/s {algorithm}").parse::<Quota>().unwrap());
        let nodes = [on(&remote, "api", quota), on(&remote, "api", quota)];
        let local = RateLimiter::new("api", quota);
        for _ in 0..200 {
            let (cost, longest) = (random.u64(..5), ms(random.u64(..1_000)));
            let expected = local.reserve("alice", cost, longest).await;
            let decided = nodes[random.usize(..2)].reserve("alice", cost, longest).await;
            assert_eq!(format!("{decided:?}"), format!("{expected:?}"), "{quota}");
            if let (Ok(expected), Ok(decided), 0) = (expected, decided, random.u8(..3)) {
                expected.cancel().await;
                decided.cancel().await;
            }
            sleep(ms(random.u64(..600))).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stored_quota_reaches_the_other_node_within_a_second_and_outlives_both() {
    let remote = Remote::default();
    let node = || app(RateLimitLayer::new(on(&remote, "api", Rate::per_day(1)), by_user));
    let (operator, running) = (on(&remote, "api", Rate::per_day(1)), node());
    assert_eq!(statuses(&running, ["alice"; 2].map(from_user)).await, [200, 429]);

    operator.set_quota(Rate::per_day(2)).await.unwrap();
    operator.set_quota_for("vip", Rate::per_day(3)).await.unwrap();
    sleep(ms(1_000)).await;
    assert_eq!(statuses(&running, ["alice"; 2].map(from_user)).await, [200, 429]);
    assert_eq!(statuses(&running, ["vip"; 4].map(from_user)).await, [200, 200, 200, 429]);

    operator.reset("alice").await.unwrap();
    drop((operator, running));
    assert_eq!(statuses(&node(), ["alice"; 3].map(from_user)).await, [200, 200, 429]);
}

#[tokio::test(start_paused = true)]
async fn a_crowd_waits_for_one_read_of_the_stored_quota_only_after_a_long_rest() {
    for (idle, expected, reads) in [(299, [50; 3], 0), (5_010, [50; 3], 0), (40_000, [100; 3], 1)] {
        let remote = Remote::default();
        let app = app(RateLimitLayer::global(on(&remote, "api", Rate::per_day(9))));
        send(&app, to("/")).await;
        sleep(ms(idle)).await;
        let calls = remote.server().calls;
        remote.server().health = Health::Slow(ms(50));
        let answers = join_all([(); 3].map(|()| send(&app, to("/")))).await;
        assert_eq!(Vec::from_iter(answers.iter().map(|it| it.took)), expected.map(ms), "{idle}");
        assert_eq!(remote.server().calls - calls, 3 + reads);
    }
}

#[tokio::test(start_paused = true)]
async fn a_peek_goes_by_the_stored_quota() {
    let remote = Remote::default();
    let [operator, node] = [(); 2].map(|()| on(&remote, "api", Rate::per_day(1)));
    operator.set_quota(Rate::per_day(9)).await.unwrap();
    assert_eq!(node.peek("alice").await.unwrap().remaining(), 9);
}

#[tokio::test(start_paused = true)]
async fn a_local_rules_refusal_never_reaches_the_remote_backend() {
    let builder = RateLimiter::builder("user", Rate::per_day(1));
    for local in [
        #[cfg(feature = "governor")]
        builder.clone().backend(tower_weir::governor::GovernorBackend::new()),
        builder,
    ] {
        let remote = Remote::default();
        let shared = Rule::global(on(&remote, "sku", Rate::per_day(9)));
        let app = app(RateLimitLayer::all([shared, Rule::global(local.build())]));
        assert_eq!(send(&app, to("/")).await.status, 200);
        let calls = remote.server().calls;
        assert_eq!(send(&app, to("/")).await.status, 429);
        assert_eq!(remote.server().calls, calls);
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_does_not_wait_for_one_rule_if_a_remote_one_refuses_it() {
    let spent = Rule::global(on(&Remote::default(), "sku", Rate::per_day(1)));
    let app = app(RateLimitLayer::all([Rule::global(Rate::per_second(1).queue(5)), spent]));
    assert_eq!(send(&app, to("/")).await.status, 200);
    let answer = send(&app, to("/")).await;
    assert_eq!((answer.status, answer.took), (429, ms(0)));
}

#[tokio::test(start_paused = true)]
async fn a_turn_that_came_while_it_was_being_booked_is_refunded_too() {
    let remote = Remote::default();
    let (paced, local) = (
        on(&remote, "sku", Rate::per_second(1).queue(5)),
        RateLimiter::new("ip", Rate::per_day(1)),
    );
    let app = app(RateLimitLayer::all([&paced, &local].map(Rule::global)));
    paced.try_acquire(Key::SHARED).await.unwrap();
    sleep(ms(850)).await;
    paced.peek(Key::SHARED).await.unwrap();
    remote.server().script.extend([Health::Slow(ms(100)); 2]);
    let (answer, ()) = tokio::join!(send(&app, to("/")), async {
        sleep(ms(150)).await;
        local.try_acquire(Key::SHARED).await.unwrap();
    });
    assert_eq!((answer.status, answer.took), (429, ms(200)));
    assert_eq!(paced.peek(Key::SHARED).await.unwrap().remaining(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_remote_rules_refusal_is_refunded_under_the_rules_before_it() {
    let remote = Remote::default();
    let before = [RateLimiter::new("ip", Rate::per_day(5)), on(&remote, "user", Rate::per_day(5))];
    let last = on(&remote, "sku", Rate::per_day(1));
    let app = app(RateLimitLayer::all(before.iter().chain([&last]).map(Rule::global)));
    assert_eq!(statuses(&app, ["/"; 3].map(to)).await, [200, 429, 429]);
    for limiter in before {
        assert_eq!(limiter.peek(Key::SHARED).await.unwrap().remaining(), 4, "{limiter:?}");
    }
}

fn slots_on(remote: &Remote) -> ConcurrencyLimiter {
    ConcurrencyLimiter::builder("export", 1).backend(remote.clone()).max_waiters(2).build()
}

#[tokio::test(start_paused = true)]
async fn two_nodes_share_their_slots_and_their_queue() {
    let remote = Remote::default();
    let slow = Router::new().route("/", get(async || sleep(ms(100)).await));
    let nodes =
        [(); 2].map(|()| slow.clone().layer(ConcurrencyLayer::global(slots_on(&remote)).wait()));
    let mut requests = Vec::new();
    for node in nodes.iter().cycle().take(4) {
        requests.push(tokio::spawn(send(node, to("/"))));
        sleep(ms(10)).await;
    }
    for (request, expected) in
        requests.into_iter().zip([(200, 100), (200, 190), (200, 280), (503, 0)])
    {
        let answer = request.await.unwrap();
        assert_eq!((answer.status, answer.took.as_millis()), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_limit_raised_on_one_node_lets_a_waiter_on_the_other_in_within_a_second() {
    let remote = Remote::default();
    let (operator, node) = (slots_on(&remote), slots_on(&remote));
    let _held = operator.acquire(Key::SHARED).await.unwrap();
    let waiter = tokio::spawn(send(&app(ConcurrencyLayer::global(node).wait()), to("/")));
    sleep(ms(5_000)).await;
    assert!(!waiter.is_finished());
    operator.set_limit(2).await.unwrap();
    sleep(ms(1_000)).await;
    assert!(waiter.is_finished());
    assert_eq!(waiter.await.unwrap().status, 200);
}

#[tokio::test(start_paused = true)]
async fn a_store_that_cannot_end_a_quota_is_never_given_a_temporary_one() {
    let (remote, lasts) = (Remote::default(), ms(1_000));
    let limiter = on(&remote, "api", Rate::per_day(1));
    let pool = ConcurrencyLimiter::builder("api", 1).backend(remote.clone()).build();
    limiter.set_quota_for("own", Rate::per_day(3)).await.unwrap();
    pool.set_limit_for("own", 3).await.unwrap();
    for error in [
        limiter.set_temporary_quota_for("k", Rate::per_day(9), lasts).await.unwrap_err(),
        pool.set_temporary_limit_for("k", 9, lasts).await.unwrap_err(),
        limiter.special_keys().await.unwrap_err(),
        pool.special_keys().await.unwrap_err(),
    ] {
        assert_eq!(error.kind(), ErrorKind::Unsupported, "{error}");
    }
    for (key, source, count) in [("k", Source::BuiltIn, 1), ("own", Source::Key, 3)] {
        let status = limiter.status(key).await.unwrap();
        assert_eq!((status.source(), status.remaining()), (source, count));
        assert_eq!(pool.limit_in_force(key).await.unwrap() as u64, count);
    }
}
