//! Requests and replies as they go between this crate and its rate script. Nothing stores them, so
//! the two may change together.

use std::{io::Write, time::Duration};

use super::{format::read_quota, refusals::Asked, script::whole, store::read_own};
use crate::{
    algorithm::{Barred, Budget, Mark, Op, Receipt, Step, Wants},
    backend::{Outcome, Verdict},
    quota::{Algorithm, MAX_NANOS, Months, Quota, SECOND},
};

const ABSENT: f64 = -1.0;
const BARRED: u8 = 2;
/// The whole reply, for a turn that cannot be given back.
const STANDS: u8 = 3;
const UNDECLARED: u8 = 4;
const USED: u8 = 5;
const REPEATED: u8 = 6;

/// One argument, which stands for `times` requests on each of the next `counters` counters.
#[derive(PartialEq)]
pub(super) struct Request<'a> {
    pub(super) asked: &'a Asked,
    pub(super) group: Option<u8>,
    pub(super) times: usize,
    /// The call names the key of a log beside the counter, though the quota is no sliding window.
    pub(super) has_log_key: bool,
}

impl Request<'_> {
    /// A zero, eleven doubles, and the operation and flags as a gateway writes them.
    pub(super) fn write(&self, counters: usize, bytes: &mut Vec<u8>) {
        let (step @ Step { op, cost, patience, .. }, quota) = self.asked;
        let (operation, longest_wait) = match *op {
            Op::Take | Op::TakeNow => ("take", patience.nanos),
            Op::Check => ("check", patience.nanos),
            Op::Overdraw => ("overdraw", step.remembered_for()),
            Op::Fill { lasts } => ("fill", lasts),
            Op::Fetch { unit } => ("fetch", unit),
            // Only a fallback's table is given one of those.
            Op::Peek | Op::Adopt(_) | Op::AdoptTurn { .. } | Op::AdoptBar(_) => ("peek", 0),
            Op::Block { lasts } => ("block", lasts),
            Op::Unblock => ("unblock", 0),
            Op::Reset => ("reset", 0),
            Op::Probe => ("probe", 0),
            Op::Refund(_) | Op::Unbook(_) => ("refund", step.remembered_for()),
        };
        let (code, setting, queue_or_day) = match quota.algorithm {
            Algorithm::Bucket { burst, queue } => (1, Some(burst), queue),
            Algorithm::PayLater => (2, None, None),
            Algorithm::WarmUp { period } => (3, Some(period), None),
            Algorithm::Fixed => (4, None, None),
            Algorithm::Sliding => (5, None, None),
            Algorithm::Calendar { offset } => (6, Some(offset), None),
            Algorithm::Month(Months { day, offset }) => (7, Some(offset), Some(day.into())),
        };
        let Quota { rate, pace, .. } = quota;
        let request = [counters as u64, self.times as u64, *cost, longest_wait.min(MAX_NANOS)];
        let numbers =
            request.into_iter().chain([code, rate.count, rate.period, pace.tokens, pace.nanos]);
        let settings = [setting, queue_or_day].map(|number| number.map_or(ABSENT, |it| it as f64));
        bytes.push(0);
        for number in numbers.map(|number| number as f64).chain(settings) {
            bytes.extend_from_slice(&number.to_le_bytes());
        }
        bytes.extend_from_slice(operation.as_bytes());
        bytes.push(0);
        self.write_flags(bytes);
        bytes.push(0);
    }

    fn write_flags(&self, bytes: &mut Vec<u8>) {
        let Step { op, patience, wants, lockout, books_past_block, is_from_line, id, .. } =
            &self.asked.0;
        bytes.push(b'-');
        bytes.extend((*wants > Wants::Verdict).then_some(b'd'));
        bytes.extend(patience.in_queue_only.then_some(b'q'));
        bytes.extend((*op == Op::TakeNow).then_some(b'n'));
        bytes.extend(books_past_block.then_some(b'b'));
        bytes.extend(is_from_line.then_some(b'w'));
        bytes.extend(matches!(op, Op::Unbook(_)).then_some(b'u'));
        bytes.extend((!lockout.is_none()).then_some(b'l'));
        bytes.extend(self.has_log_key.then_some(b's'));
        bytes.extend(id.map(|_| b'r'));
        if let Some(group) = self.group {
            bytes.extend([b'g', b'0' + group]);
        }
        if let Op::Refund(receipt) | Op::Unbook(receipt) = *op {
            let Receipt { mark: Mark { at, owed, warmth }, family, pace, kept } = receipt;
            let (whole, part) = (pace.whole_tokens(owed), owed % pace.parts(1));
            let _ = write!(bytes, ",{},{},{whole},{part},{warmth}", at / SECOND, at % SECOND);
            let _ = write!(bytes, ",{},{},{kept},{}", pace.tokens, pace.nanos, family.name());
        } else if !lockout.is_none() {
            let _ = write!(bytes, ",{},{}", lockout.first, lockout.longest);
        }
    }
}

/// The reply to one request. The usual ones are small, since they are handed from task to task.
pub(super) enum Decided {
    Passed,
    /// It has passed with others, and the reply to the last of them tells what remains.
    PassedEarlier,
    Full(Box<Outcome>),
}

impl Decided {
    /// Takes it off the front of `replies`, unless the request was not run for want of a key.
    pub(super) fn is_undeclared(replies: &mut &[u8]) -> bool {
        replies.strip_prefix(&[UNDECLARED]).map(|rest| *replies = rest).is_some()
    }

    /// Takes it off the front of `replies`. A full one is ten doubles and the key's stored quota. For
    /// a key that is barred, three more doubles come first.
    pub(super) fn read(replies: &mut &[u8], asked: &Asked, is_last: bool) -> Option<Self> {
        let (step, asked_under) = asked;
        let bar = match *replies.split_off_first()? {
            b'0' => return Some(if is_last { Self::Passed } else { Self::PassedEarlier }),
            USED => return Some(Self::passed_with(take_numbers(replies)?, asked_under)),
            STANDS => return Some(Self::Full(Box::new(Outcome::bare(Verdict::Never)))),
            REPEATED => {
                let first = *Self::read(replies, asked, is_last)?.outcome();
                return Some(Self::Full(Box::new(Outcome { is_old_news: true, ..first })));
            }
            BARRED => Some(take_numbers(replies)?).zip(replies.split_off_first()),
            _ => None,
        };
        let numbers = take_numbers(replies)?;
        let stored = replies.split_off(..replies.iter().position(|byte| *byte == 0)?)?;
        replies.split_off_first();
        let mut outcome = read_outcome(numbers, stored, asked_under)?;
        if let (Op::Fill { .. } | Op::Fetch { .. } | Op::Refund(_), Some(receipt)) =
            (step.op, &mut outcome.receipt)
        {
            (receipt.kept, outcome.verdict) = (numbers[1], Verdict::AT_ONCE);
        }
        if let Some(([blocked_for, locked_for, later], _)) = bar {
            outcome.overrule(Barred { blocked_for, locked_for }, later, step.op.is_request());
        }
        Some(Self::Full(Box::new(outcome)))
    }

    /// The numbers are a meter's debt in tokens and parts, or what a window holds and how long until
    /// the next of that is free.
    fn passed_with([used, more]: [u64; 2], quota: &Quota) -> Self {
        let budget = if quota.algorithm.family().is_meter() {
            Budget::of_debt(quota, quota.pace.parts(used) + u128::from(more))
        } else {
            let remaining = quota.rate.count.saturating_sub(used);
            let reset_after =
                if quota.algorithm == Algorithm::Sliding { quota.rate.period } else { more };
            let retry_after = if remaining > 0 { 0 } else { more };
            Budget { quota: *quota, remaining, retry_after, reset_after }
        };
        Self::Full(Box::new(Outcome { budget: Some(budget), ..Outcome::PASSED }))
    }

    pub(super) fn outcome(&self) -> &Outcome {
        match self {
            Self::Passed => &Outcome::PASSED,
            Self::PassedEarlier => &Outcome { is_old_news: true, ..Outcome::PASSED },
            Self::Full(outcome) => outcome,
        }
    }
}

fn take_numbers<const N: usize>(replies: &mut &[u8]) -> Option<[u64; N]> {
    let mut numbers = [0; N];
    for (number, bytes) in numbers.iter_mut().zip(replies.split_off(..8 * N)?.as_chunks().0) {
        *number = whole(f64::from_le_bytes(*bytes))?;
    }
    Some(numbers)
}

fn read_outcome(numbers: [u64; 10], stored: &[u8], asked_under: &Quota) -> Option<Outcome> {
    let [verdict, wait, remaining, retry_after, reset_after, receipt @ ..] = numbers;
    let [seconds, nanos, whole, part, warmth] = receipt;
    let wait = Duration::from_nanos(wait);
    let verdict =
        *[Verdict::Go(wait), Verdict::NotYet(wait), Verdict::Never].get(verdict as usize)?;
    let stored = read_own(stored, read_quota);
    let quota = stored.map_or(*asked_under, |own| own.value);
    let budget = Budget { quota, remaining, retry_after, reset_after };
    let at = seconds.saturating_mul(SECOND).saturating_add(nanos);
    let mark = Mark { at, owed: quota.pace.parts(whole) + u128::from(part), warmth };
    Some(Outcome {
        receipt: Some(Receipt::new(&quota, mark)),
        budget: Some(budget),
        quota_is_stored: stored.is_some(),
        temporary_for: stored.and_then(|own| own.temporary_for),
        ..Outcome::bare(verdict)
    })
}
