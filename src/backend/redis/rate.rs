//! Rate decisions: what is sent to the rate script, and what its replies mean.

use std::{iter, sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use redis::{Cmd, Value};

use super::{
    RedisBackend, Server,
    batch::Call,
    format::{Family, read_quota, write_quota},
    refusals::{Asked, Sent},
    script::{self, Script, unreadable},
};
use crate::{
    algorithm::{Budget, Mark, Op, Receipt, Step, Wants},
    backend::{Abilities, AllOrNothing, Outcome, RateBackend, RateRequest, Reply, Store, Verdict},
    clock::Clock,
    error::Error,
    quota::{MAX_NANOS, Quota, SECOND},
};

#[derive(PartialEq)]
pub(super) struct RateCall {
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

    fn group(&self) -> Option<u64> {
        self.id.filter(|_| matches!(self.asked.0.op, Op::Take | Op::TakeNow))
    }
}

impl AllOrNothing for RedisBackend {
    fn server(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    fn decide_all(&self, requests: &[RateRequest<'_>]) -> Reply<Vec<Outcome>> {
        let recall = |request: &RateRequest<'_>| {
            self.0.refusals.recall(request.fingerprint, &asked(request))
        };
        let recalled: Vec<_> = requests.iter().map(recall).collect();
        if recalled.iter().any(Result::is_ok) {
            let outcomes = recalled.into_iter().map(|refusal| refusal.unwrap_or(Outcome::PASSED));
            return Reply::ready(Ok(outcomes.collect()));
        }
        let id = Some(self.0.server.unique_number());
        let calls = requests.iter().map(|request| self.call(request, id)).collect();
        let deadline = requests.iter().map(RateRequest::deadline).max().unwrap_or_default();
        let replies = self.0.rates.submit_all(calls, deadline).into_iter();
        let asked = requests.iter().map(asked).zip(recalled.into_iter().filter_map(Result::err));
        let outcomes =
            replies.zip(asked).map(|(reply, (asked, sent))| self.outcome(reply, asked, sent));
        Reply::later(try_join_all(outcomes))
    }
}

impl RedisBackend {
    fn call(&self, request: &RateRequest<'_>, id: Option<u64>) -> RateCall {
        let key = self.0.server.namespace.key(Family::Rate, request.limiter, Some(request.key));
        RateCall { key, asked: asked(request), id }
    }

    fn outcome<F>(
        &self,
        reply: F,
        asked: Asked,
        sent: Sent,
    ) -> impl Future<Output = Result<Outcome, Error>> + use<F>
    where
        F: Future<Output = Result<Value, Error>>,
    {
        let refusals = Arc::clone(&self.0.refusals);
        async move {
            let outcome = read_outcome(&reply.await?, &asked.1).ok_or_else(unreadable)?;
            refusals.note(sent, &asked, &outcome);
            Ok(outcome)
        }
    }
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
        Reply::later(self.outcome(reply, asked, sent))
    }

    fn clock(&self) -> Clock {
        self.0.server.clock.clone()
    }

    fn quotas(&self) -> Option<&dyn Store<Quota>> {
        Some(&self.0.store)
    }

    fn abilities(&self) -> Abilities<'_> {
        // On a cluster, the keys of one call have to be in one slot.
        let all_or_nothing = (!self.0.server.link.has_slots()).then_some(self as &dyn AllOrNothing);
        Abilities { all_or_nothing, roster: Some(&self.0.roster), ..Abilities::default() }
    }
}

impl Call for RateCall {
    const MAX_IN_FLIGHT: usize = 2;

    fn script() -> &'static Script {
        &script::RATE
    }

    fn key(&self) -> &str {
        &self.key
    }

    fn outlives_caller(&self) -> bool {
        matches!(self.asked.0.op, Op::Refund(..) | Op::Overdraw)
    }

    fn is_tied_to(&self, previous: &Self) -> bool {
        self.group().is_some() && self.group() == previous.group()
    }

    fn write(calls: &[Self], server: &Server, command: &mut Cmd) {
        // Equal calls in a row, as on a hot key, go as one with a count.
        let runs = || calls.chunk_by(PartialEq::eq).map(|run| (&run[0], run.len()));
        let refunds = || calls.iter().filter_map(|call| Some((&call.key, call.refund_id()?)));
        command.arg(2 * runs().count() + refunds().count());
        let mut quota_key = String::new();
        for (call, _) in runs() {
            quota_key.clone_from(&call.key);
            quota_key.push_str(Family::Rate.setting_suffix());
            command.arg(&call.key).arg(&quota_key);
        }
        for (key, id) in refunds() {
            command.arg(format!("{key}:refund:{}-{id}", server.node_id));
        }
        command.arg(server.time_argument());
        let mut requests =
            runs().map(|(call, times)| (&call.asked, call.group(), times)).peekable();
        while let Some(request) = requests.next() {
            let keys = 1 + iter::from_fn(|| requests.next_if_eq(&request)).count();
            command.arg(write_request(request, keys));
        }
    }
}

fn write_request((asked, group, times): (&Asked, Option<u64>, usize), keys: usize) -> String {
    let (Step { op, cost, patience, wants }, quota) = asked;
    let mut flags = match (*wants > Wants::Verdict, patience.in_queue_only) {
        (false, false) => "-",
        (true, false) => "d",
        (false, true) => "q",
        (true, true) => "dq",
    }
    .to_owned();
    flags.extend((*op == Op::TakeNow).then_some('n'));
    flags.extend(group.map(|group| format!("g{group}")));
    let operation = match *op {
        Op::Take | Op::TakeNow => "take",
        Op::Check => "check",
        Op::Overdraw => "overdraw",
        Op::Peek => "peek",
        Op::Reset => "reset",
        Op::Probe => "probe",
        Op::Refund(Receipt { mark: Mark { at, owed, warmth }, family, pace }) => {
            let (whole, part) = (pace.whole_tokens(owed), owed % pace.parts(1));
            flags += &format!(",{},{},{whole},{part},{warmth}", at / SECOND, at % SECOND);
            flags += &format!(",{},{},{}", pace.tokens, pace.nanos, family.name());
            "refund"
        }
    };
    let longest_wait = patience.nanos.min(MAX_NANOS);
    format!("{keys} {times} {operation} {cost} {longest_wait} {flags} {}", write_quota(quota))
}

fn read_outcome(reply: &Value, asked_under: &Quota) -> Option<Outcome> {
    let fields = match reply {
        Value::Int(0) => return Some(Outcome::PASSED),
        Value::Array(fields) => fields,
        _ => return None,
    };
    let number = |index: usize| match fields.get(index)? {
        Value::Int(number) => u64::try_from(*number).ok(),
        _ => None,
    };
    let wait = Duration::from_nanos(number(1)?);
    let verdict =
        *[Verdict::Go(wait), Verdict::NotYet(wait), Verdict::Never].get(number(0)? as usize)?;
    let Value::BulkString(stored) = fields.get(5)? else { return None };
    let stored = str::from_utf8(stored).ok().and_then(read_quota);
    let quota = stored.unwrap_or(*asked_under);
    let budget =
        Budget { quota, remaining: number(2)?, retry_after: number(3)?, reset_after: number(4)? };
    let mark = Mark {
        at: number(6)?.saturating_mul(SECOND).saturating_add(number(7)?),
        owed: quota.pace.parts(number(8)?) + u128::from(number(9)?),
        warmth: number(10)?,
    };
    Some(Outcome {
        verdict,
        receipt: Some(Receipt::new(&quota, mark)),
        budget: Some(budget),
        quota_is_stored: stored.is_some(),
    })
}
