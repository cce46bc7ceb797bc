//! Lines of waiters on real time, scaled down to seconds. A slow machine can only make a request
//! late, so the lower bounds are wide, and the upper ones count from the times that were seen.

use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use http::{Method, Request, Response};
use tokio::{
    task::JoinHandle,
    time::{sleep, timeout},
};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{ManualClock, RateLimitLayer, RateLimiter, Reason, Rule};

use crate::{
    each_backend::on_each_backend,
    redis_server::RedisServer,
    relay::Relay,
    suite::Backend,
    support::{LONG, Logs, eventually, millis, node, passes, quota, rate, strict_rate, within},
};

on_each_backend!(only_those_who_have_to_wait_count_as_waiters);

const SECOND: Duration = Duration::from_secs(1);

/// Each gives the moment at which it went.
fn line_up(limiter: &RateLimiter, count: usize) -> Vec<JoinHandle<Instant>> {
    let wait = |limiter: RateLimiter| async move {
        limiter.acquire("k").await.unwrap();
        Instant::now()
    };
    (0..count).map(|_| tokio::spawn(wait(limiter.clone()))).collect()
}

fn gone<T>(line: &[JoinHandle<T>]) -> usize {
    line.iter().filter(|waiter| waiter.is_finished()).count()
}

#[tokio::test]
async fn a_flood_of_callers_who_give_up_is_served_at_the_full_rate() {
    let server = RedisServer::start();
    let flood = async |(nodes, costs): (usize, &[u64])| {
        let name = format!("{nodes} nodes, costs {costs:?}");
        let nodes: Vec<_> =
            (0..nodes).map(|_| rate(&node(server.url()), &name, "40/s burst=8")).collect();
        let start = Instant::now();
        let call = async |caller: usize| {
            sleep(millis(caller as u64 * 10)).await;
            let cost = costs[caller % costs.len()];
            let turn = nodes[caller % nodes.len()].acquire_many("k", cost);
            timeout(millis(400), turn).await.map_or(0, |turn| turn.map(|()| cost).unwrap())
        };
        let tokens: u64 = join_all((0..400).map(call)).await.iter().sum();
        let most = 8 + start.elapsed().as_millis() as u64 / 25;
        assert!((120..=most).contains(&tokens), "{name}: {tokens} of {most}");
    };
    join_all([(1, &[1][..]), (1, &[1, 4, 2]), (2, &[1]), (2, &[1, 4, 2])].map(flood)).await;
}

#[tokio::test]
async fn a_new_quota_sets_the_pace_of_those_who_wait_already() {
    let server = RedisServer::start();
    let change = async |(is_raised, is_for_the_key, is_from_afar): (bool, bool, bool)| {
        let name = format!(
            "raised: {is_raised}, for the key: {is_for_the_key}, from afar: {is_from_afar}"
        );
        let [before, after] =
            if is_raised { ["1/s", "20/s burst=1"] } else { ["20/s burst=1", "1/s"] };
        let [limiter, other] = [(); 2].map(|()| rate(&node(server.url()), &name, before));
        let line = line_up(&limiter, 300);
        eventually("the line moves", async || gone(&line) >= 2).await;
        let admin = if is_from_afar { &other } else { &limiter };
        match is_for_the_key {
            true => admin.set_quota_for("k", quota(after)).await.unwrap(),
            false => admin.set_quota(quota(after)).await.unwrap(),
        }
        sleep(millis(1_200)).await;
        let (start, earlier) = (Instant::now(), gone(&line));
        sleep(3 * SECOND).await;
        let (went, seconds) = (gone(&line) - earlier, start.elapsed().as_secs_f64());
        // A stall can leave the turns that were booked ahead to go together.
        let (least, per_second) = if is_raised { (30, 20.0) } else { (1, 1.0) };
        let most = (per_second * seconds) as usize + 4;
        assert!((least..=most).contains(&went), "{name}: {went} in {seconds} s");
    };
    join_all((0..8).map(|case| change((case & 1 > 0, case & 2 > 0, case & 4 > 0)))).await;
}

#[tokio::test]
async fn no_waiter_goes_later_than_a_second_into_another_nodes_block() {
    let server = RedisServer::start();
    let [limiter, admin] = [(); 2].map(|()| rate(&node(server.url()), "api", "2/s burst=1"));
    let line = line_up(&limiter, 7);
    eventually("the first has gone", async || gone(&line) >= 1).await;
    let asked = Instant::now();
    admin.block("k", 3 * SECOND).await.unwrap();
    let forbidden = Instant::now() + millis(1_200)..asked + millis(2_990);
    for went in timeout(LONG, join_all(line)).await.unwrap() {
        let went = went.unwrap();
        assert!(!forbidden.contains(&went), "one went {:?} into it", went - asked);
    }
}

async fn only_those_who_have_to_wait_count_as_waiters(backend: impl Backend, clock: ManualClock) {
    for (callers, refused) in [(10, 0), (14, 4)] {
        let limiter = strict_rate(&backend, &callers.to_string(), "5/s").max_waiters(5).build();
        let call = |limiter: RateLimiter| tokio::spawn(async move { limiter.acquire("k").await });
        let line: Vec<_> = (0..callers).map(|_| call(limiter.clone())).collect();
        for waiting in (0..=5).rev() {
            eventually("the next has gone", async || gone(&line) >= callers - waiting).await;
            sleep(millis(20)).await;
            assert_eq!(gone(&line), callers - waiting, "of {callers}");
            clock.advance(millis(200));
        }
        let refusals =
            join_all(line).await.into_iter().filter_map(|outcome| outcome.unwrap().err());
        let reasons: Vec<_> = refusals.map(|refusal| refusal.reason()).collect();
        assert_eq!(reasons, vec![Reason::TooManyWaiters; refused]);
    }
}

#[tokio::test]
async fn a_request_after_a_pause_reaches_redis_without_waiting_for_another_reply() {
    let server = RedisServer::start();
    let relay = Relay::to(&server).await;
    let [limiter, observer] =
        [relay.url.clone(), server.url()].map(|url| rate(&node(url), "api", "9/day"));
    assert_eq!(passes(&limiter, "k", 1).await, 1);
    sleep(2 * SECOND).await;

    relay.lose_replies(true);
    let _request = tokio::spawn(async move { limiter.try_acquire("k").await });
    let is_charged = async || observer.peek("k").await.unwrap().remaining() == 7;
    within(5 * SECOND, "it is charged", is_charged).await;
}

#[tokio::test]
async fn a_quota_that_goes_back_and_forth_gets_one_warning() {
    let (server, logs) = (RedisServer::start(), Logs::capture());
    let rule = Rule::global(rate(&node(server.url()), "api", "5/h"))
        .quota(|req| Some(quota(if req.method == Method::POST { "5/h" } else { "100/s" })));
    let answer =
        service_fn(async |_: Request<String>| Ok::<_, Infallible>(Response::new(String::new())));
    let service = RateLimitLayer::all([rule]).layer(answer);
    let warnings_after = async |methods: &[&str]| {
        for method in methods {
            let request = Request::builder().method(*method).body(String::new()).unwrap();
            service.clone().oneshot(request).await.unwrap();
        }
        logs.text().matches("goes back and forth").count()
    };
    assert_eq!(warnings_after(&["POST", "GET", "POST"]).await, 0);
    assert_eq!(warnings_after(&["GET", "POST"].repeat(30)).await, 1);
}
