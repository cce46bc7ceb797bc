//! What a key's state survives.

use std::{convert::Infallible, sync::Mutex, time::Duration};

use http::{Request, Response};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{
    Clock, Key, ManualClock, QuotaHeaders, RateLimitLayer, Rule,
    backend::{Outcome, RateBackend, RateRequest, Reply, State},
};

use crate::{
    at_once,
    history::{Event, Mix, check},
    player::Player,
};

/// Keeps its one key as bytes, and forgets it at the first moment that it may.
pub struct Forgetful {
    pub stored: Mutex<Vec<u8>>,
    pub clock: ManualClock,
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

/// A request that asks for quota headers takes the full step, and any other may take a short cut.
#[test]
fn the_short_cuts_decide_as_the_full_step_does() {
    let refusal_in_full = |player: &Player, cost| {
        let layer = RateLimitLayer::all([Rule::global(&player.limiter).cost(move |_| cost)])
            .wait_up_to(Duration::ZERO)
            .quota_headers(QuotaHeaders::Draft12)
            .on_refusal(|refusal, _| {
                Response::builder().extension(refusal.clone()).body(String::new()).unwrap()
            });
        let service = layer.layer(service_fn(async |_| Ok::<_, Infallible>(Response::new(()))));
        at_once(service.oneshot(Request::new(()))).unwrap().extensions_mut().remove()
    };
    check(Mix::QuotaChanges, |history| {
        let (mut short, mut full) = (Player::new(history.plan), Player::new(history.plan));
        for (index, &event) in history.events.iter().enumerate() {
            match event {
                Event::Reserve(request) if index % 4 > 0 => {
                    let got = at_once(short.limiter.try_acquire_many(Key::SHARED, request.cost));
                    let expected = refusal_in_full(&full, request.cost);
                    ensure!(got.err() == expected, "{request:?} should get {expected:?}");
                }
                Event::Wait(time) if index % 5 == 0 => {
                    [&short, &full].iter().for_each(|it| it.clock.set(it.clock.now() - time));
                }
                _ => ensure_alike(short.play(event), full.play(event))?,
            }
            ensure_alike(short.budget(), full.budget())?;
        }
        Ok(())
    });
}

fn ensure_alike<T: PartialEq + std::fmt::Debug>(got: T, expected: T) -> Result<(), String> {
    ensure!(got == expected, "{got:?} instead of {expected:?}");
    Ok(())
}
