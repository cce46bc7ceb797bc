//! Requests and replies as they go between this crate and its rate script. Nothing stores them, so
//! the two may change together.

use std::{io::Write, time::Duration};

use super::{format::read_quota, refusals::Asked, script::whole};
use crate::{
    algorithm::{Budget, Mark, Op, Receipt, Step, Wants},
    backend::{Outcome, Verdict},
    quota::{Algorithm, MAX_NANOS, Quota, SECOND},
};

const ABSENT: f64 = -1.0;

/// One argument, which stands for `times` requests on each of the next `counters` counters.
#[derive(PartialEq)]
pub(super) struct Request<'a> {
    pub(super) asked: &'a Asked,
    pub(super) group: Option<u8>,
    pub(super) times: usize,
}

impl Request<'_> {
    /// A zero, eleven doubles, and the operation and flags as a gateway writes them.
    pub(super) fn write(&self, counters: usize, bytes: &mut Vec<u8>) {
        let (Step { op, cost, patience, .. }, quota) = self.asked;
        let (operation, longest_wait) = match *op {
            Op::Take | Op::TakeNow => ("take", patience.nanos),
            Op::Check => ("check", patience.nanos),
            Op::Overdraw => ("overdraw", 0),
            Op::Fill { lasts } => ("fill", lasts),
            // Only a fallback's table is given one of those.
            Op::Peek | Op::Adopt(_) => ("peek", 0),
            Op::Reset => ("reset", 0),
            Op::Probe => ("probe", 0),
            Op::Refund(_) => ("refund", 0),
        };
        let (code, setting, queue) = match quota.algorithm {
            Algorithm::Bucket { burst, queue } => (1, Some(burst), queue),
            Algorithm::PayLater => (2, None, None),
            Algorithm::WarmUp { period } => (3, Some(period), None),
            Algorithm::Fixed => (4, None, None),
            Algorithm::Sliding => (5, None, None),
            Algorithm::Calendar { offset } => (6, Some(offset), None),
        };
        let Quota { rate, pace, .. } = quota;
        let request = [counters as u64, self.times as u64, *cost, longest_wait.min(MAX_NANOS)];
        let numbers =
            request.into_iter().chain([code, rate.count, rate.period, pace.tokens, pace.nanos]);
        let settings = [setting, queue].map(|number| number.map_or(ABSENT, |it| it as f64));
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
        let Step { op, patience, wants, .. } = &self.asked.0;
        bytes.push(b'-');
        bytes.extend((*wants > Wants::Verdict).then_some(b'd'));
        bytes.extend(patience.in_queue_only.then_some(b'q'));
        bytes.extend((*op == Op::TakeNow).then_some(b'n'));
        if let Some(group) = self.group {
            bytes.extend([b'g', b'0' + group]);
        }
        if let Op::Refund(Receipt { mark: Mark { at, owed, warmth }, family, pace }) = *op {
            let (whole, part) = (pace.whole_tokens(owed), owed % pace.parts(1));
            let _ = write!(bytes, ",{},{},{whole},{part},{warmth}", at / SECOND, at % SECOND);
            let _ = write!(bytes, ",{},{},{}", pace.tokens, pace.nanos, family.name());
        }
    }
}

/// The reply to one request. The usual one is small, since it is handed from task to task.
pub(super) enum Decided {
    Passed,
    Full(Box<Outcome>),
}

impl Decided {
    /// Takes it off the front of `replies`. A full one is ten doubles and the key's stored quota.
    pub(super) fn read(replies: &mut &[u8], asked_under: &Quota) -> Option<Self> {
        if *replies.split_off_first()? == b'0' {
            return Some(Self::Passed);
        }
        let (numbers, rest) = replies.split_first_chunk()?;
        let (stored, rest) = rest.split_at(rest.iter().position(|byte| *byte == 0)?);
        *replies = &rest[1..];
        read_outcome(numbers, stored, asked_under).map(|outcome| Self::Full(Box::new(outcome)))
    }

    pub(super) fn outcome(&self) -> &Outcome {
        match self {
            Self::Passed => &Outcome::PASSED,
            Self::Full(outcome) => outcome,
        }
    }
}

fn read_outcome(numbers: &[u8; 80], stored: &[u8], asked_under: &Quota) -> Option<Outcome> {
    let number = |index: usize| whole(f64::from_le_bytes(numbers.as_chunks().0[index]));
    let wait = Duration::from_nanos(number(1)?);
    let verdict =
        *[Verdict::Go(wait), Verdict::NotYet(wait), Verdict::Never].get(number(0)? as usize)?;
    let stored = str::from_utf8(stored).ok().and_then(read_quota);
    let quota = stored.unwrap_or(*asked_under);
    let budget =
        Budget { quota, remaining: number(2)?, retry_after: number(3)?, reset_after: number(4)? };
    let mark = Mark {
        at: number(5)?.saturating_mul(SECOND).saturating_add(number(6)?),
        owed: quota.pace.parts(number(7)?) + u128::from(number(8)?),
        warmth: number(9)?,
    };
    Some(Outcome {
        verdict,
        receipt: Some(Receipt::new(&quota, mark)),
        budget: Some(budget),
        quota_is_stored: stored.is_some(),
        is_repeated: false,
    })
}
