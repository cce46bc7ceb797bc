//! What settling promises, after any history.

use std::time::Duration;

use tower_weir::{Key, Reservation};

use crate::{
    at_once,
    history::{Mix, check},
    player::Player,
};

fn reserve(player: &Player, cost: u64) -> Option<Reservation> {
    at_once(player.limiter.reserve(Key::SHARED, cost, Duration::ZERO)).ok()
}

#[test]
fn settling_down_at_once_is_as_if_the_estimate_had_been_right() {
    check(Mix::QuotaChanges, |history| {
        let (player, knowing) = (Player::after(history), Player::after(history));
        let estimate = history.last_request.cost;
        let Some(turn) = reserve(&player, estimate) else { return Ok(()) };
        for cost in [estimate * 3, estimate - estimate / 4, estimate.div_ceil(2)] {
            at_once(turn.settle(cost)).unwrap();
        }
        reserve(&knowing, estimate.div_ceil(2)).unwrap();
        let (got, expected) = (player.budget(), knowing.budget());
        ensure!(got == expected, "{got:?} instead of {expected:?}");
        Ok(())
    });
}

#[test]
fn a_lower_cost_never_leaves_less_and_never_returns_more_than_the_difference() {
    check(Mix::QuotaChanges, |history| {
        let mut player = Player::new(history.plan);
        let mut cost = history.plan.quota().capacity();
        let turn = reserve(&player, cost).unwrap();
        for (index, &event) in history.events.iter().enumerate() {
            player.play(event);
            let (before, lower) = (player.budget(), cost - cost.div_ceil(4));
            at_once(turn.settle(lower)).unwrap();
            let after = player.budget();
            // Where none remained, a later window may have been booked and the present one not full.
            let most =
                if before.remaining() == 0 { u64::MAX } else { before.remaining() + cost - lower };
            let is_within = (before.remaining()..=most).contains(&after.remaining());
            ensure!(
                is_within && after.reset_after() <= before.reset_after(),
                "{before:?} became {after:?}"
            );
            cost = lower + history.last_request.cost * u64::from(index % 3 == 0);
            at_once(turn.settle(cost)).unwrap();
        }
        Ok(())
    });
}
