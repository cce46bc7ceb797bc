//! What a key's state survives, and where it ends.

use std::{sync::Mutex, time::Duration};

use tower_weir::{
    Clock, ManualClock, Quota, Rate,
    backend::{Outcome, RateBackend, RateRequest, Reply, State, Verdict},
};

use crate::{
    history::{Event, Mix, check},
    player::Player,
};

/// Keeps its one key as bytes, and forgets it at the first moment that it may.
struct Forgetful {
    stored: Mutex<Vec<u8>>,
    clock: ManualClock,
}

impl RateBackend for Forgetful {
    fn decide(&self, request: &RateRequest<'_>) -> Reply<Outcome> {
        let (mut stored, now) = (self.stored.lock().unwrap(), self.clock.now());
        let mut state = State::from_bytes(&stored).expect("it reads what it wrote");
        if state.idle_at() <= now {
            state = State::new();
        }
        let outcome = request.apply(&mut state, now);
        *stored = state.to_bytes();
        Reply::ready(Ok(outcome))
    }

    fn clock(&self) -> Clock {
        self.clock.clone().into()
    }
}

#[test]
fn storing_a_key_as_bytes_and_forgetting_it_when_idle_changes_no_decision() {
    check(Mix::QuotaChanges, |history| {
        let mut local = Player::new(history.plan);
        let mut stored =
            Player::on(history.plan, |clock| Forgetful { stored: Mutex::default(), clock });
        for &event in &history.events {
            let (got, expected) = (stored.play(event), local.play(event));
            ensure!(got == expected, "{event:?} gets {got:?} instead of {expected:?}");
        }
        let (got, expected) = (stored.budget(), local.budget());
        ensure!(got == expected, "{got:?} instead of {expected:?}");
        Ok(())
    });
}

#[test]
fn a_keys_time_stands_still_while_the_clock_is_behind() {
    check(Mix::Settlements, |history| {
        let (mut player, step) = (Player::after(history), Duration::from_secs(3_600));
        player.play(Event::ChargeMore(1));
        let before = player.budget();
        player.clock.set(player.clock.now() - step);

        let after = player.budget();
        let put_off = |wait: Duration| if wait.is_zero() { wait } else { wait + step };
        let stands_still = after.remaining() == before.remaining()
            && after.retry_after() == before.retry_after().map(put_off)
            && after.reset_after() == put_off(before.reset_after());
        ensure!(stands_still, "{before:?} became {after:?}");
        Ok(())
    });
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
