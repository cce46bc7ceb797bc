//! The step for a packed count, in 64 bits. It is nearly twice as quick as the full step, and either
//! gives the wait that the full step would, or gives `None`.

use super::{ledger::Mark, record::Packed};
use crate::{
    clock::Now,
    quota::{Algorithm, Quota, SECOND},
};

pub(super) enum Found {
    /// The count after the charge, and what a refund needs.
    Room(Packed, Mark),
    /// In nanoseconds.
    Wait(u64),
}

/// `packed` has the shape of `quota`, and `cost` is not zero.
#[inline(always)]
pub(super) fn look(packed: Packed, quota: &Quota, cost: u64, now: Now) -> Option<Found> {
    let pace = quota.pace;
    match quota.algorithm {
        Algorithm::Bucket { burst, .. } if cost <= burst => {
            let room = (burst - cost).checked_mul(pace.nanos).unwrap_or(u64::MAX);
            at_meter(packed, quota, cost, room, now.steady)
        }
        Algorithm::PayLater if cost <= Quota::MAX_COUNT => {
            at_meter(packed, quota, cost, SECOND.saturating_mul(pace.tokens), now.steady)
        }
        Algorithm::Fixed => at_window(packed, quota, cost, now.steady),
        Algorithm::Calendar { .. } => at_window(packed, quota, cost, now.wall),
        _ => None,
    }
}

/// A request goes while no more than `room` parts are owed before it.
#[inline(always)]
fn at_meter(packed: Packed, quota: &Quota, cost: u64, room: u64, now: u64) -> Option<Found> {
    let (pace, at) = (quota.pace, now.max(packed.time));
    let owed = packed.amount.saturating_sub((at - packed.time).saturating_mul(pace.tokens));
    if owed > room {
        return Some(Found::Wait((owed - room).div_ceil(pace.tokens).saturating_add(at - now)));
    }
    let amount = owed.checked_add(cost.checked_mul(pace.nanos)?)?;
    let mark = Mark { at, owed: owed.into(), warmth: 0 };
    Some(Found::Room(Packed { time: at, amount, ..packed }, mark))
}

#[inline(always)]
fn at_window(packed: Packed, quota: &Quota, cost: u64, now: u64) -> Option<Found> {
    let (closes, room) = (packed.time.checked_add(quota.rate.period)?, quota.rate.count.checked_sub(cost)?);
    if now >= closes || packed.amount == 0 {
        return None;
    }
    if packed.amount > room {
        return Some(Found::Wait(closes - now));
    }
    let mark = Mark { at: packed.time, ..Mark::default() };
    Some(Found::Room(Packed { amount: packed.amount + cost, ..packed }, mark))
}
