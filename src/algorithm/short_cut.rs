//! Short cuts for the commonest requests. Each decides as the full step would, or changes nothing and
//! gives `None`. They save up to half the time of a decision.

use std::time::Duration;

use super::{
    ledger::{Ledger, Mark},
    log::{Grant, Log, MAX_GRANTS, SHORTEST_LOG_BYTES},
    op::{Op, Step, Wants},
    outcome::{Outcome, Receipt, Verdict},
    record::{Packed, Record},
    state::State,
    warm_up::WarmUp,
};
use crate::{
    clock::Now,
    quota::{Algorithm, MAX_NANOS, Quota, Rate, SECOND},
};

/// What came of trying to charge a request without any of the rest of a step.
#[derive(Clone, Copy)]
pub(crate) enum AtOnce {
    Charged,
    /// In nanoseconds. Nothing is charged, as after the next.
    Wait(u64),
    Unknown,
}

impl State {
    /// Charges a request that may go now, if `others_go` agrees.
    #[inline(always)]
    pub(crate) fn take_at_once(
        &mut self,
        quota: &Quota,
        cost: u64,
        now: Now,
        others_go: Option<impl FnOnce() -> bool>,
    ) -> AtOnce {
        if cost == 0 {
            return AtOnce::Unknown;
        }
        let Some(packed) = self.packed_mut(quota) else {
            let record = self.lone_record_mut().filter(|_| others_go.is_none());
            return record
                .and_then(|it| take(it, quota, cost, now.steady))
                .map_or(AtOnce::Unknown, |_| AtOnce::Charged);
        };
        match look(*packed, quota, cost, now) {
            Some(Found::Room(charged, _)) if others_go.is_none_or(|go| go()) => {
                *packed = charged;
                AtOnce::Charged
            }
            Some(Found::Wait(wait)) => AtOnce::Wait(wait.min(MAX_NANOS)),
            _ => AtOnce::Unknown,
        }
    }
}

impl Step {
    /// Gives the verdict, which is also in `outcome`.
    #[inline]
    pub(crate) fn run_short(
        &self,
        outcome: &mut Outcome,
        quota: &Quota,
        state: &mut State,
        now: Now,
    ) -> Option<Verdict> {
        if !self.op.is_request() || self.cost == 0 || self.wants == Wants::Budget {
            return None;
        }
        let mark = if let Some(packed) = state.packed_mut(quota) {
            match look(*packed, quota, self.cost, now)? {
                Found::Room(..) if matches!(self.op, Op::Check) => None,
                Found::Room(charged, mark) => {
                    *packed = charged;
                    Some(mark)
                }
                Found::Wait(wait)
                    if wait > self.patience.under(quota) && self.lockout.is_none() =>
                {
                    outcome.verdict = Verdict::NotYet(Duration::from_nanos(wait.min(MAX_NANOS)));
                    return Some(outcome.verdict);
                }
                Found::Wait(_) => return None,
            }
        } else if !matches!(self.op, Op::Check) {
            Some(take(state.lone_record_mut()?, quota, self.cost, now.steady)?)
        } else {
            return None;
        };
        if self.wants == Wants::Receipt {
            outcome.receipt = mark.map(|mark| Receipt::new(quota, mark));
        }
        outcome.verdict = Verdict::AT_ONCE;
        Some(outcome.verdict)
    }
}

enum Found {
    /// The count after the charge, and what a refund needs.
    Room(Packed, Mark),
    /// In nanoseconds.
    Wait(u64),
}

/// In 64 bits. `packed` has the shape of `quota`, and `cost` is not zero.
#[inline(always)]
fn look(packed: Packed, quota: &Quota, cost: u64, now: Now) -> Option<Found> {
    let pace = quota.pace;
    match quota.algorithm {
        Algorithm::Bucket { burst, .. } if cost <= burst => {
            let room = (burst - cost).saturating_mul(pace.nanos);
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

#[inline]
fn at_window(packed: Packed, quota: &Quota, cost: u64, now: u64) -> Option<Found> {
    let (closes, room) =
        (packed.time.checked_add(quota.rate.period)?, quota.rate.count.checked_sub(cost)?);
    if now >= closes || packed.amount == 0 {
        return None;
    }
    if packed.amount > room {
        return Some(Found::Wait(closes - now));
    }
    let mark = Mark { at: packed.time, ..Mark::default() };
    Some(Found::Room(Packed { amount: packed.amount + cost, ..packed }, mark))
}

/// Charges a request that may go now to a count that is not packed, and is the key's only one.
#[inline(never)]
fn take(record: &mut Record, quota: &Quota, cost: u64, now: u64) -> Option<Mark> {
    match (record, quota.algorithm) {
        (Record::Log(log), Algorithm::Sliding) => append(log, quota.rate, cost, now),
        (Record::WarmUp(warming), Algorithm::WarmUp { period })
            if warming.meter.pace == quota.pace =>
        {
            let mut ledger = WarmUp::open(Some(*warming), quota.pace, period, now);
            let mark = (ledger.remaining() > 0 && cost <= Quota::MAX_COUNT)
                .then(|| ledger.charge(cost, 0))?;
            *warming = ledger.warming;
            Some(mark)
        }
        _ => None,
    }
}

/// Adds a grant that fits even if none has expired. The front of the log, which is seldom in the
/// processor's cache, is then left alone until the log needs the room.
fn append(log: &mut Log, rate: Rate, cost: u64, now: u64) -> Option<Mark> {
    let (room, grants) = (rate.count.checked_sub(cost)?, log.grants.len());
    if log.period != rate.period || log.at > now || grants as u64 > room {
        return None;
    }
    let last = *log.grants.back().filter(|last| last.turn < now)?;
    let is_rested = now - last.turn >= rate.period;
    if is_rested && log.bytes() <= SHORTEST_LOG_BYTES {
        log.base = last.total;
        log.grants.clear();
    } else if is_rested
        || last.total.wrapping_sub(log.base) > room
        || grants >= log.grants.capacity().min(MAX_GRANTS)
    {
        return None;
    }
    log.at = now;
    log.grants.push_back(Grant { turn: now, total: last.total.wrapping_add(cost) });
    Some(Mark { at: now, ..Mark::default() })
}
