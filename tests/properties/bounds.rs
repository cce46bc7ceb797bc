//! Each algorithm's bound, worked out from the books alone.

use std::time::Duration;

use crate::{
    NANOSECOND,
    history::{Algorithm, Plan},
    player::{Entry, Kind},
};

/// Whether the bound holds over every stretch that ends with the turn `last`.
pub fn holds(plan: Plan, earlier: &[Entry], last: Entry) -> Result<(), String> {
    let mut stretch: Vec<_> = earlier.iter().copied().filter(|entry| entry.at <= last.at).collect();
    stretch.push(last);
    stretch.sort_by_key(|entry| entry.at);

    let (count, period) = (i128::from(plan.rate.count()), plan.rate.period());
    let within_count = |opens: Duration| {
        let inside = stretch.iter().filter(|entry| entry.at >= opens);
        at_most(inside.map(|entry| entry.cost).sum(), count, last.at - opens)
    };
    match plan.algorithm {
        Algorithm::Bucket { burst, .. } => {
            within_rate(plan, &stretch, Duration::ZERO, |largest| largest.max(burst.into()))
        }
        Algorithm::PayLater => within_rate(plan, &stretch, Duration::from_secs(1), |_| last.cost),
        Algorithm::WarmUp(_) => within_rate(plan, &stretch, Duration::ZERO, |_| last.cost),
        Algorithm::Sliding => within_count(last.at + NANOSECOND - period),
        Algorithm::Calendar { offset } => {
            let into_window = (last.at - offset).as_nanos() % period.as_nanos();
            within_count(last.at - Duration::from_nanos(into_window as u64))
        }
        Algorithm::Fixed => within_count(fixed_window_of(last, earlier, period)?),
    }
}

/// Every stretch costs no more than `at_once` + rate × (length + `saved`). `at_once` is given the
/// largest cost in the stretch. Turns are rounded up, so a length may be a nanosecond short.
fn within_rate(
    plan: Plan,
    stretch: &[Entry],
    saved: Duration,
    at_once: impl Fn(i128) -> i128,
) -> Result<(), String> {
    let (mut cost, mut largest) = (0, 0);
    for first in stretch.iter().rev() {
        cost += first.cost;
        if matches!(first.kind, Kind::Turn { .. }) {
            largest = first.cost.max(largest);
        }
        let length = stretch[stretch.len() - 1].at - first.at;
        let earned = u128::from(plan.rate.count()) * (length + saved + NANOSECOND).as_nanos()
            / plan.rate.period().as_nanos();
        at_most(cost, at_once(largest) + earned as i128, length)?;
    }
    Ok(())
}

/// When the window of `last` opened. The limiter chooses that, but no two windows may overlap.
fn fixed_window_of(last: Entry, earlier: &[Entry], period: Duration) -> Result<Duration, String> {
    let opens = |entry: &Entry| match entry.kind {
        Kind::Turn { resets } => Some(resets - period),
        _ => None,
    };
    let latest = opens(&last).expect("the last entry is a turn");
    if !(latest..latest + period).contains(&last.at) {
        return Err(format!("the turn at {:?} is not in the window from {latest:?}", last.at));
    }
    match earlier.iter().filter_map(opens).find(|&other| other != latest && other + period > latest)
    {
        Some(other) => Err(format!("the windows from {other:?} and {latest:?} overlap")),
        None => Ok(latest),
    }
}

fn at_most(cost: i128, bound: i128, length: Duration) -> Result<(), String> {
    if cost > bound {
        return Err(format!("{cost} passed within {length:?}, where the bound is {bound}"));
    }
    Ok(())
}
