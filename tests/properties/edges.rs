//! Edges that random histories seldom land on.

use std::time::Duration;

use tower_weir::{
    Quota, Rate,
    backend::{State, Verdict},
};

use crate::{
    history::{Algorithm, Event, Plan, Request},
    player::Player,
};

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn book(quota: &str, state: &mut State, second: u64, cost: u64) -> Verdict {
    quota.parse::<Quota>().unwrap().step(state, secs(second), cost, Duration::MAX)
}

#[test]
fn a_cost_may_take_the_burst_and_the_whole_queue_but_no_more() {
    assert_eq!(book("1/s burst=2 queue=3", &mut State::new(), 0, 5), Verdict::Go(secs(3)));
    assert_eq!(book("1/s burst=2 queue=3", &mut State::new(), 0, 6), Verdict::Never);
}

#[test]
fn under_a_longer_period_a_fixed_window_keeps_its_start_and_a_calendar_window_realigns() {
    for (algorithm, wait) in [("fixed", 55), ("calendar", 42), ("sliding", 55)] {
        let mut state = State::new();
        book(&format!("1/10s {algorithm}"), &mut state, 13, 1);
        let verdict = book(&format!("1/min {algorithm}"), &mut state, 18, 1);
        assert_eq!(verdict, Verdict::Go(secs(wait)), "{algorithm}");
    }
}

#[test]
fn a_window_that_ends_just_as_the_period_changes_is_over() {
    for algorithm in ["fixed", "calendar", "sliding"] {
        let mut state = State::new();
        book(&format!("1/10s {algorithm}"), &mut state, 10, 1);
        let verdict = book(&format!("1/min {algorithm}"), &mut state, 20, 1);
        assert_eq!(verdict, Verdict::Go(secs(0)), "{algorithm}");
    }
}

#[test]
fn a_window_that_a_shorter_period_has_just_ended_takes_no_more_charges() {
    let mut state = State::new();
    book("2/min fixed", &mut state, 0, 1);
    assert_eq!(book("2/10s fixed", &mut state, 10, 1), Verdict::Go(secs(0)));
    assert_eq!(book("2/10s fixed", &mut state, 10, 2), Verdict::Go(secs(10)));
}

#[test]
fn a_sliding_window_refunds_an_earlier_request_only_while_nobody_waits() {
    for (later_cost, next_wait) in [(1, 0), (2, 58)] {
        let mut player =
            Player::new(Plan { rate: Rate::per_minute(3), algorithm: Algorithm::Sliding });
        let request = |cost| Request { cost, longest_wait: Duration::MAX };
        player.reserve(request(2)).unwrap();
        player.clock.advance(secs(1));
        let later = player.reserve(request(later_cost)).unwrap();
        player.clock.advance(secs(1));
        player.play(Event::GiveBack(1));

        // Cancelling the waiter shows whether the first request still counts.
        if !later.is_zero() {
            player.play(Event::GiveBack(0));
        }
        assert_eq!(player.reserve(request(2)), Ok(secs(next_wait)));
    }
}

#[test]
fn a_key_books_ahead_only_as_much_as_it_can_count() {
    let rate = Rate::per_second(Quota::MAX_COUNT);
    let warm_up = rate.warm_up(Duration::from_nanos(1));
    for quota in [rate.into(), rate.pay_later(), warm_up, rate.sliding_window()] {
        let mut state = State::new();
        let mut book = || quota.step(&mut state, Duration::ZERO, Quota::MAX_COUNT, Duration::MAX);
        assert_eq!((0..9).filter(|_| matches!(book(), Verdict::Go(_))).count(), 4, "{quota}");
    }
}

#[test]
fn a_sliding_window_logs_one_grant_an_instant_and_a_million_at_most() {
    let (quota, mut state) = (Rate::per_hour(2_000_000).sliding_window(), State::new());
    let mut size_after = |nanos: std::ops::Range<u64>| {
        for now in nanos.map(Duration::from_nanos) {
            assert_eq!(quota.step(&mut state, now, 1, Duration::ZERO), Verdict::Go(Duration::ZERO));
        }
        state.to_bytes().len()
    };
    let one_grant = size_after(0..1);
    assert_eq!(size_after(0..1), one_grant);

    let (nearly_full, full) = (size_after(1..999_999), size_after(999_999..1_000_000));
    assert!(nearly_full < full);
    assert_eq!(size_after(1_000_000..1_000_100), full);
}
