//! What every rate algorithm promises.

use std::time::Duration;

use tower_weir::{Rate, Reason};

use crate::{
    NANOSECOND, bounds,
    history::{Algorithm, Event, History, Mix, Plan, Request, check},
    player::{Entry, Kind, Player},
};

/// Calls `property` after each booking, with the request, its turn and the books before it.
fn each_turn(
    history: &History,
    property: impl Fn(&Player, Request, Entry, &[Entry]) -> Result<(), String>,
) -> Result<(), String> {
    each_turn_of(Player::new(history.plan), history, property)
}

fn each_turn_of(
    mut player: Player,
    history: &History,
    property: impl Fn(&Player, Request, Entry, &[Entry]) -> Result<(), String>,
) -> Result<(), String> {
    for &event in &history.events {
        if let (Event::Reserve(request), Some(Ok(_))) = (event, player.play(event)) {
            let (turn, earlier) = player.books.split_last().unwrap();
            property(&player, request, *turn, earlier)?;
        }
    }
    Ok(())
}

fn stays_within_its_bound(history: &History) -> Result<(), String> {
    // In the smaller table, a log is as coarse as can be.
    [1_000, 1].into_iter().try_for_each(|max_keys| {
        each_turn_of(
            Player::holding(max_keys, history.plan),
            history,
            |player, _, turn, earlier| bounds::holds(player.plan, earlier, turn),
        )
    })
}

#[test]
fn the_bound_holds_through_cancellations_refunds_and_extra_charges() {
    check(Mix::Settlements, stays_within_its_bound);
}

#[test]
fn requests_booked_since_a_quota_change_stay_within_the_new_bound() {
    check(Mix::QuotaChanges, stays_within_its_bound);
}

#[test]
fn turns_come_in_order_and_within_the_longest_wait() {
    check(Mix::QuotaChanges, |history| {
        each_turn(history, |player, request, turn, earlier| {
            let delay = turn.at - player.clock.now();
            ensure!(delay <= request.longest_wait, "{request:?} has to wait {delay:?}");
            let mut turns = earlier.iter().filter(|entry| matches!(entry.kind, Kind::Turn { .. }));
            ensure!(turns.all(|other| other.at <= turn.at), "{request:?} overtakes another");
            Ok(())
        })
    });
}

#[test]
fn nobody_waits_longer_than_the_bound_and_the_order_require() {
    check(Mix::Requests, |history| {
        // Warm-up is slower than its bound on purpose, and a cost above the burst waits for itself.
        let is_tight = match history.plan.algorithm {
            Algorithm::WarmUp(_) | Algorithm::Fixed => false,
            Algorithm::Bucket { queue, .. } => queue.is_none(),
            _ => true,
        };
        each_turn(history, |player, request, turn, earlier| {
            // One nanosecond for the rounding of this turn, and one for the bound's allowance.
            let sooner = Entry { at: turn.at - 2 * NANOSECOND, ..turn };
            let first_free = earlier.last().map_or(Duration::ZERO, |ahead| ahead.at);
            let could_go = sooner.at >= first_free.max(player.clock.now())
                && bounds::holds(player.plan, earlier, sooner).is_ok();
            ensure!(!(is_tight && could_go), "{request:?} could have gone sooner");
            Ok(())
        })
    });
}

/// Repeats `request` until it is refused, and holds the refusal to its word.
fn comes_back(player: &mut Player, request: Request) -> Result<(), String> {
    let Some(refusal) = (0..40).find_map(|_| player.reserve(request).err()) else {
        return Ok(());
    };
    let Some(wait) = refusal.retry_after() else {
        ensure!(refusal.reason() == Reason::CostTooHigh, "{refusal} names no wait");
        let on_a_new_key = Player::new(player.plan).reserve(request);
        ensure!(on_a_new_key.is_err(), "{refusal}, but a new key admits it");
        return Ok(());
    };
    let has_queue = matches!(player.plan.algorithm, Algorithm::Bucket { queue: Some(_), .. });
    ensure!(wait > request.longest_wait || has_queue, "{refusal}, which it would have waited");
    if request.longest_wait.is_zero() {
        player.clock.advance(wait - NANOSECOND);
        ensure!(player.reserve(request).is_err(), "{refusal}, but it got in sooner");
        player.clock.advance(NANOSECOND);
    } else {
        player.clock.advance(wait);
    }
    player.reserve(request).map(drop).map_err(|again| format!("{refusal}, and then {again}"))
}

#[test]
fn a_caller_who_comes_back_after_retry_after_gets_in() {
    check(Mix::QuotaChanges, |history| {
        comes_back(&mut Player::after(history), history.last_request)
    });
}

#[test]
fn the_first_refusal_under_a_new_period_names_the_right_wait() {
    check(Mix::Requests, |history| {
        let (mut player, Plan { rate, algorithm }) = (Player::after(history), history.last_plan);
        let rate = Rate::new(rate.count(), rate.period() * 3);
        player.play(Event::SetQuota(Plan { rate, algorithm }));
        comes_back(&mut player, Request { longest_wait: Duration::ZERO, ..history.last_request })
    });
}

#[test]
fn exactly_as_many_pass_as_remain() {
    check(Mix::QuotaChanges, |history| {
        let player = Player::after(history);
        let budget = player.budget();
        let has_no_wait = budget.retry_after() == Some(Duration::ZERO);
        ensure!(has_no_wait == (budget.remaining() > 0), "{budget:?} contradicts itself");

        let singly = budget.remaining().min(40);
        ensure!(player.try_acquire(budget.remaining() - singly).is_ok(), "{budget:?} is too much");
        let passed = (0..=singly).take_while(|_| player.try_acquire(1).is_ok()).count();
        ensure!(passed as u64 == singly, "{passed} passed, not the last {singly} of {budget:?}");

        let (promised, refusal) =
            (player.budget().retry_after(), player.try_acquire(1).unwrap_err());
        ensure!(promised == refusal.retry_after(), "{refusal}, but a peek says {promised:?}");
        Ok(())
    });
}

#[test]
fn the_whole_quota_is_back_at_reset_after_and_no_sooner() {
    check(Mix::Settlements, |history| {
        let player = Player::after(history);
        let (wait, capacity) = (player.budget().reset_after(), player.plan.quota().capacity());
        if !wait.is_zero() {
            player.clock.advance(wait - NANOSECOND);
            let budget = player.budget();
            ensure!(budget.reset_after() == NANOSECOND, "{budget:?} just before {wait:?}");
            // Pay-later saves up a time, whose last part may be worth less than a token.
            let may_be_full = player.plan.algorithm == Algorithm::PayLater;
            ensure!(budget.remaining() < capacity || may_be_full, "{budget:?} before {wait:?}");
            player.clock.advance(NANOSECOND);
        }
        let budget = player.budget();
        ensure!(budget.remaining() == capacity, "{budget:?} after {wait:?}");
        Ok(())
    });
}

#[test]
fn a_refusal_or_a_booking_cancelled_at_once_leaves_no_trace() {
    check(Mix::Settlements, |history| {
        let (mut player, mut untouched) = (Player::after(history), Player::after(history));
        if player.reserve(history.last_request).is_ok() {
            player.play(Event::GiveBack(0));
        }
        for cost in [1, history.last_request.cost, 1] {
            let (got, expected) = (player.budget(), untouched.budget());
            ensure!(got == expected, "{got:?} instead of {expected:?}");
            let request = Request { cost, longest_wait: Duration::MAX };
            let (got, expected) = (player.reserve(request), untouched.reserve(request));
            ensure!(got == expected, "{request:?} gets {got:?} instead of {expected:?}");
        }
        Ok(())
    });
}

#[test]
fn what_is_used_stays_used_under_a_new_quota_with_the_same_period() {
    check(Mix::Settlements, |history| {
        let (mut player, old, new) = (Player::after(history), history.plan, history.last_plan);
        let before = player.budget().remaining();
        player.play(Event::SetQuota(new));
        let after = player.budget().remaining();

        // What is used cannot be seen where nothing remains, and pay-later rounds a token away.
        let expected = (before + new.quota().capacity()).saturating_sub(old.quota().capacity());
        let is_as_expected = match old.algorithm {
            _ if before == 0 => after <= expected + u64::from(old.algorithm == Algorithm::PayLater),
            Algorithm::PayLater => after.abs_diff(expected) <= 1,
            _ => after == expected,
        };
        ensure!(is_as_expected, "{before} remained, and now {after} instead of {expected}");
        Ok(())
    });
}
