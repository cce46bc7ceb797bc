//! The fair semaphore for each key.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use futures_util::future::join_all;
use tokio::{
    task::yield_now,
    time::{Instant, sleep, timeout},
};
use tower_weir::{ConcurrencyLimiter, Permit, Reason};

use crate::support::{Bench, NANOSECOND, at_once, is_pending, ms, secs, waiting};

/// Every slot of `key` that is free now.
fn fill(slots: &ConcurrencyLimiter, key: &str) -> Vec<Permit> {
    (0..100).map_while(|_| at_once(slots.try_acquire(key)).ok()).collect()
}

#[derive(Default)]
struct Census {
    running: AtomicUsize,
    most: AtomicUsize,
}

impl Census {
    async fn count(&self, work: impl Future) {
        self.most.fetch_max(self.running.fetch_add(1, SeqCst) + 1, SeqCst);
        work.await;
        self.running.fetch_sub(1, SeqCst);
    }
}

#[tokio::test(start_paused = true)]
async fn thirty_tasks_on_ten_slots_run_ten_at_once_and_enter_in_the_order_they_came() {
    let slots = ConcurrencyLimiter::new("export", 10);
    let shared = Arc::new((slots, Census::default(), Mutex::new(Vec::new())));
    let tasks = (0..30).map(|number| {
        let shared = Arc::clone(&shared);
        tokio::spawn(async move {
            let (slots, census, order) = &*shared;
            sleep(ms(number)).await;
            let _permit = slots.acquire("tenant").await.unwrap();
            order.lock().unwrap().push(number);
            census.count(sleep(ms(100 + number * 37 % 50))).await;
        })
    });
    join_all(tasks).await.into_iter().for_each(Result::unwrap);
    assert_eq!(shared.1.most.load(SeqCst), 10);
    assert_eq!(*shared.2.lock().unwrap(), Vec::from_iter(0..30));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn threads_that_race_never_exceed_the_limit_and_leave_every_slot_free() {
    let shared = Arc::new((ConcurrencyLimiter::new("export", 3), Census::default()));
    let tasks = (0..12).map(|_| {
        let shared = Arc::clone(&shared);
        tokio::spawn(async move {
            for _ in 0..200 {
                let _permit = shared.0.acquire("tenant").await.unwrap();
                shared.1.count(yield_now()).await;
            }
        })
    });
    timeout(secs(60), join_all(tasks)).await.unwrap().into_iter().for_each(Result::unwrap);
    assert!(shared.1.most.load(SeqCst) <= 3);
    assert_eq!(fill(&shared.0, "tenant").len(), 3);
}

#[test]
fn each_key_has_its_own_slots_which_clones_share() {
    let slots = ConcurrencyLimiter::new("export", 2);
    let held = fill(&slots, "a");
    assert_eq!((held.len(), fill(&slots.clone(), "a").len(), fill(&slots, "b").len()), (2, 0, 2));
    let refusal = at_once(slots.try_acquire("a")).unwrap_err();
    assert_eq!((refusal.limiter(), refusal.reason()), ("export", Reason::Busy));
    drop(held);
    assert_eq!(fill(&slots, "a").len(), 2);
}

#[test]
fn a_freed_slot_is_the_first_waiters_and_passes_on_if_that_one_leaves() {
    let slots = ConcurrencyLimiter::new("export", 1);
    let held = fill(&slots, "a");
    let (first, mut second) = (waiting(slots.acquire("a")), waiting(slots.acquire("a")));
    drop(held);
    assert!(fill(&slots, "a").is_empty());
    assert!(is_pending(&mut second));
    drop(first);
    assert!(at_once(second).is_ok());
}

#[test]
fn the_queue_holds_a_thousand_unless_told() {
    let builder = ConcurrencyLimiter::builder("export", 1);
    for (builder, room) in [(builder.clone(), 1_000), (builder.max_waiters(2), 2)] {
        let slots = builder.build();
        let _held = fill(&slots, "a");
        let mut waiters: Vec<_> = (0..room).map(|_| waiting(slots.acquire("a"))).collect();
        assert_eq!(at_once(slots.acquire("a")).unwrap_err().reason(), Reason::TooManyWaiters);
        assert!(at_once(slots.acquire("b")).is_ok());
        drop(waiters.remove(0));
        waiters.push(waiting(slots.acquire("a")));
    }
}

#[test]
fn a_wait_ends_at_the_callers_or_the_limiters_bound_on_the_backends_clock() {
    for (callers, expected) in [(secs(2), secs(2)), (secs(9), secs(5)), (Duration::MAX, secs(5))] {
        let Bench { backend, clock, .. } = Bench::new("1/s");
        let slots =
            ConcurrencyLimiter::builder("export", 1).backend(backend).max_wait(secs(5)).build();
        let _held = fill(&slots, "a");
        let mut waiter = waiting(slots.acquire_within("a", callers));
        clock.advance(expected - NANOSECOND);
        assert!(is_pending(&mut waiter));
        clock.advance(NANOSECOND);
        assert_eq!(at_once(waiter).unwrap_err().reason(), Reason::Busy);
    }
}

#[tokio::test(start_paused = true)]
async fn a_thousand_waiters_that_time_out_or_are_dropped_leave_nothing_behind() {
    let slots = ConcurrencyLimiter::new("export", 1);
    let held = fill(&slots, "a");
    let timed_out = join_all((0..1_000).map(|_| slots.acquire_within("a", secs(1)))).await;
    assert!(timed_out.into_iter().all(|result| result.unwrap_err().reason() == Reason::Busy));
    drop(Vec::from_iter((0..1_000).map(|_| waiting(slots.acquire("a")))));

    let start = Instant::now();
    tokio::spawn(async {
        sleep(secs(3)).await;
        drop(held);
    });
    assert!(slots.acquire_within("a", secs(60)).await.is_ok());
    assert_eq!(start.elapsed(), secs(3));
}

#[tokio::test(start_paused = true)]
async fn a_raised_limit_wakes_as_many_waiters_as_it_has_room_for() {
    let slots = ConcurrencyLimiter::new("export", 1);
    let _held = fill(&slots, "a");
    let waiters = [slots.clone(), slots.clone(), slots.clone()]
        .map(|slots| tokio::spawn(async move { slots.acquire("a").await }));
    sleep(ms(1)).await;
    slots.set_limit(3).await.unwrap();
    sleep(ms(1)).await;
    assert_eq!(waiters.each_ref().map(|waiter| waiter.is_finished()), [true, true, false]);
}

#[test]
fn a_lowered_limit_takes_no_permit_away_and_admits_nobody_until_there_is_room() {
    let slots = ConcurrencyLimiter::new("export", 3);
    let mut held = fill(&slots, "a");
    let mut waiter = waiting(slots.acquire("a"));
    at_once(slots.set_limit(1)).unwrap();
    while !held.is_empty() {
        assert!(is_pending(&mut waiter), "with {} held", held.len());
        held.pop();
    }
    let permit = at_once(waiter).unwrap();
    assert!(fill(&slots, "a").is_empty());
    drop(permit);
    assert_eq!(fill(&slots, "a").len(), 1);
}

#[test]
fn a_limit_of_zero_refuses_waiters_and_newcomers_for_good() {
    let slots = ConcurrencyLimiter::new("export", 1);
    let _held = fill(&slots, "a");
    let waiter = waiting(slots.acquire("a"));
    at_once(slots.set_limit(0)).unwrap();
    for result in [at_once(waiter), at_once(slots.acquire("b")), at_once(slots.try_acquire("b"))] {
        let refusal = result.unwrap_err();
        assert_eq!((refusal.reason(), refusal.retry_after()), (Reason::Closed, None));
    }
}

#[tokio::test]
async fn a_keys_own_limit_comes_before_the_limiters_which_comes_before_the_built_in_one() {
    let slots = ConcurrencyLimiter::new("export", 1);
    let free = || (fill(&slots, "vip").len(), fill(&slots, "other").len());
    assert!(slots.set_limit_if_absent(2).await.unwrap());
    assert!(!slots.set_limit_if_absent(9).await.unwrap());
    assert!(slots.set_limit_if_absent_for("vip", 3).await.unwrap());
    assert!(!slots.set_limit_if_absent_for("vip", 9).await.unwrap());
    assert_eq!(free(), (3, 2));
    assert_eq!((slots.limit_for("vip").await.unwrap(), slots.limit().await.unwrap()), (Some(3), 2));

    slots.set_limit_for("vip", 4).await.unwrap();
    slots.clear_limit().await.unwrap();
    assert_eq!(free(), (4, 1));
    slots.clear_limit_for("vip").await.unwrap();
    assert_eq!(free(), (1, 1));
    assert_eq!((slots.limit_for("vip").await.unwrap(), slots.limit().await.unwrap()), (None, 1));
}
