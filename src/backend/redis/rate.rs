//! Rate decisions: what is sent to the rate script, and what its replies mean.

use std::{fmt::Write, iter, sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use redis::{Cmd, Value};

use super::{
    RedisBackend, Server,
    format::{Family, MORE_SUFFIX, read_quota, write_quota},
    lane::{Job, Queued},
    refusals::{Asked, Refusals, Sent},
    script::{self, Script, number, unreadable, whole},
    send::{APART, Call},
};
use crate::{
    algorithm::{Budget, Mark, Op, Receipt, Step, Wants},
    backend::{Abilities, AllOrNothing, Outcome, RateBackend, RateRequest, Reply, Store, Verdict},
    clock::Clock,
    error::Error,
    key::Fingerprint,
    quota::{MAX_NANOS, Quota, SECOND},
};

#[derive(PartialEq)]
pub(super) struct RateCall {
    fingerprint: Fingerprint,
    key: String,
    asked: Asked,
    /// Unique to a refund, or to calls that are all or nothing.
    id: Option<u64>,
}

fn asked(request: &RateRequest<'_>) -> Asked {
    (request.step, request.quota)
}

impl RateCall {
    fn refund_id(&self) -> Option<u64> {
        self.id.filter(|_| matches!(self.asked.0.op, Op::Refund(..)))
    }
}

impl Queued for RateCall {
    fn merge_hash(&self) -> Option<u64> {
        Some(self.fingerprint.bits())
    }

    fn group(&self) -> Option<u64> {
        self.id.filter(|_| matches!(self.asked.0.op, Op::Take | Op::TakeNow | Op::Check))
    }
}

impl AllOrNothing for RedisBackend {
    fn server(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    fn decide_all(&self, requests: &[RateRequest<'_>]) -> Reply<Option<Vec<Outcome>>> {
        let recall = |request: &RateRequest<'_>| {
            self.0.refusals.recall(request.fingerprint, &asked(request))
        };
        let recalled: Vec<_> = requests.iter().map(recall).collect();
        if recalled.iter().any(Result::is_ok) {
            let outcomes = recalled.into_iter().map(|refusal| refusal.unwrap_or(Outcome::PASSED));
            return Reply::ready(Ok(Some(outcomes.collect())));
        }
        let id = Some(self.0.server.unique_number());
        let calls = requests.iter().map(|request| self.call(request, id)).collect();
        let deadline = requests.iter().map(RateRequest::deadline).max().unwrap_or_default();
        let replies = try_join_all(self.0.rates.submit_all(calls, deadline));
        let sent = recalled.into_iter().filter_map(Result::err);
        let asked: Vec<_> = requests.iter().map(asked).zip(sent).collect();
        let refusals = Arc::clone(&self.0.refusals);
        Reply::later(async move {
            let replies = replies.await?;
            if replies.contains(&APART) {
                return Ok(None);
            }
            let each = replies.iter().zip(asked);
            let outcomes =
                each.map(|(reply, (asked, sent))| outcome(reply, &asked, sent, &refusals));
            outcomes.collect::<Result<_, _>>().map(Some)
        })
    }
}

impl RedisBackend {
    fn call(&self, request: &RateRequest<'_>, id: Option<u64>) -> RateCall {
        let key = self.0.server.namespace.key(Family::Rate, request.limiter, Some(request.key));
        RateCall { fingerprint: request.fingerprint, key, asked: asked(request), id }
    }
}

fn outcome(
    reply: &Value,
    asked: &Asked,
    sent: Sent,
    refusals: &Refusals,
) -> Result<Outcome, Error> {
    let outcome = read_outcome(reply, &asked.1).ok_or_else(unreadable)?;
    refusals.note(sent, asked, &outcome);
    Ok(outcome)
}

impl RateBackend for RedisBackend {
    fn decide(&self, request: &RateRequest<'_>) -> Reply<Outcome> {
        let asked = asked(request);
        let sent = match self.0.refusals.recall(request.fingerprint, &asked) {
            Ok(outcome) => return Reply::ready(Ok(outcome)),
            Err(sent) => sent,
        };
        let id = matches!(asked.0.op, Op::Refund(..)).then(|| self.0.server.unique_number());
        let reply = self.0.rates.submit(self.call(request, id), request.deadline);
        let refusals = Arc::clone(&self.0.refusals);
        Reply::later(async move { outcome(&reply.await?, &asked, sent, &refusals) })
    }

    fn clock(&self) -> Clock {
        self.0.server.clock.clone()
    }

    fn quotas(&self) -> Option<&dyn Store<Quota>> {
        Some(&self.0.store)
    }

    fn abilities(&self) -> Abilities<'_> {
        Abilities {
            all_or_nothing: (!self.0.server.link.is_split()).then_some(self as &dyn AllOrNothing),
            shards: Some(&*self.0.server),
            roster: Some(&self.0.roster),
            ..Abilities::default()
        }
    }
}

impl Call for RateCall {
    const MAX_IN_FLIGHT: usize = 2;
    const KEYS: usize = 3;

    fn script() -> &'static Script {
        &script::RATE
    }

    fn key(&self) -> &str {
        &self.key
    }

    fn outlives_caller(&self) -> bool {
        matches!(self.asked.0.op, Op::Refund(..) | Op::Overdraw)
    }

    fn write(jobs: &[Job<Self>], server: &Server, command: &mut Cmd) {
        let calls = || jobs.iter().map(|job| &job.call);
        let refunds = || calls().filter_map(|call| Some((&call.key, call.refund_id()?)));
        command.arg(Self::KEYS * jobs.len() + refunds().count());
        let mut text = String::new();
        for call in calls() {
            for suffix in ["", Family::Rate.setting_suffix(), MORE_SUFFIX] {
                text.clone_from(&call.key);
                text.push_str(suffix);
                command.arg(&text);
            }
        }
        for (key, id) in refunds() {
            command.arg(format!("{key}:refund:{}-{id}", server.node_id));
        }
        command.arg(server.time_argument());

        // Groups take turns at two numbers, so that their texts repeat and are read only once.
        let (mut last_group, mut number) = (None, 0);
        let requests = jobs.iter().map(|job| {
            let group = job.call.group();
            number ^= u8::from(group.is_some() && group != last_group);
            last_group = group;
            (&job.call.asked, group.map(|_| number), job.callers.len())
        });
        let mut requests = requests.peekable();
        while let Some(request) = requests.next() {
            let counters = 1 + iter::from_fn(|| requests.next_if_eq(&request)).count();
            command.arg(write_request(request, counters));
        }
    }
}

fn write_request((asked, group, times): (&Asked, Option<u8>, usize), counters: usize) -> String {
    let (Step { op, cost, patience, wants }, quota) = asked;
    let mut flags = String::with_capacity(8);
    flags.extend((*wants > Wants::Verdict).then_some('d'));
    flags.extend(patience.in_queue_only.then_some('q'));
    flags.extend((*op == Op::TakeNow).then_some('n'));
    flags.push_str("mp");
    if let Some(group) = group {
        let _ = write!(flags, "g{group}");
    }
    let mut longest_wait = patience.nanos;
    let operation = match *op {
        Op::Take | Op::TakeNow => "take",
        Op::Check => "check",
        Op::Overdraw => "overdraw",
        Op::Fill { lasts } => {
            longest_wait = lasts;
            "fill"
        }
        // Only a fallback's table is given one of those.
        Op::Peek | Op::Adopt(_) => "peek",
        Op::Reset => "reset",
        Op::Probe => "probe",
        Op::Refund(Receipt { mark: Mark { at, owed, warmth }, family, pace }) => {
            let (whole, part) = (pace.whole_tokens(owed), owed % pace.parts(1));
            flags += &format!(",{},{},{whole},{part},{warmth}", at / SECOND, at % SECOND);
            flags += &format!(",{},{},{}", pace.tokens, pace.nanos, family.name());
            "refund"
        }
    };
    let longest_wait = longest_wait.min(MAX_NANOS);
    format!("{counters} {times} {operation} {cost} {longest_wait} {flags} {}", write_quota(quota))
}

/// A full reply is packed: ten doubles, then the key's stored quota.
fn read_outcome(reply: &Value, asked_under: &Quota) -> Option<Outcome> {
    let (numbers, stored) = match reply {
        Value::BulkString(bytes) if let Some(parts) = bytes.split_first_chunk::<80>() => parts,
        _ => return (number(reply)? == 0).then_some(Outcome::PASSED),
    };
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
