//! Rate decisions: what is sent to the rate script, and what its replies mean.

use std::{iter, sync::Arc, time::Duration};

use redis::{Cmd, Value};

use super::{
    RedisBackend, Server,
    batch::Call,
    format::{Family, read_quota, write_quota},
    script::{self, Script, unreadable},
};
use crate::{
    algorithm::{Budget, Details, Issuer, Op, Patience, Receipt, Step},
    backend::{Outcome, RateBackend, RateRequest, Reply, Store, Verdict},
    clock::Clock,
    quota::{MAX_NANOS, Quota, SECOND},
};

/// A [`Step`] that owns its quota.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Asked {
    pub(super) quota: Quota,
    pub(super) op: Op,
    pub(super) cost: u64,
    pub(super) patience: Patience,
    pub(super) wants_details: bool,
}

#[derive(PartialEq)]
pub(super) struct RateCall {
    key: String,
    asked: Asked,
    /// Unique to a refund.
    refund_id: Option<String>,
}

impl RateBackend for RedisBackend {
    fn decide(&self, request: &RateRequest<'_>) -> Reply<Outcome> {
        let Step { quota: &quota, op, cost, patience, wants_details } = request.step;
        let asked = Asked { quota, op, cost, patience, wants_details };
        let shared = &self.0;
        let sent = match shared.refusals.recall(request.fingerprint, &asked) {
            Ok(outcome) => return Reply::ready(Ok(outcome)),
            Err(sent) => sent,
        };
        let key = shared.server.namespace.key(Family::Rate, request.limiter, Some(request.key));
        let refund_id = matches!(op, Op::Refund(..)).then(|| shared.server.unique_id());
        let reply = shared.rates.submit(RateCall { key, asked, refund_id }, request.deadline);
        let shared = Arc::clone(shared);
        Reply::later(async move {
            let outcome = read_outcome(&reply.await?, &asked.quota).ok_or_else(unreadable)?;
            shared.refusals.note(sent, &asked, &outcome);
            Ok(outcome)
        })
    }

    fn clock(&self) -> Clock {
        self.0.server.clock.clone()
    }

    fn quotas(&self) -> Option<&dyn Store<Quota>> {
        Some(&self.0.store)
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
        matches!(self.asked.op, Op::Refund(..) | Op::Overdraw)
    }

    fn write(calls: &[Self], server: &Server, command: &mut Cmd) {
        // Equal calls in a row, as on a hot key, go as one with a count.
        let runs = || calls.chunk_by(PartialEq::eq).map(|run| (&run[0], run.len()));
        let refunds =
            || calls.iter().filter_map(|call| Some((&call.key, call.refund_id.as_ref()?)));
        command.arg(2 * runs().count() + refunds().count());
        let mut quota_key = String::new();
        for (call, _) in runs() {
            quota_key.clone_from(&call.key);
            quota_key.push_str(Family::Rate.setting_suffix());
            command.arg(&call.key).arg(&quota_key);
        }
        for (key, id) in refunds() {
            command.arg(format!("{key}:refund:{id}"));
        }
        command.arg(server.time_argument());
        let mut requests = runs().map(|(call, times)| (&call.asked, times)).peekable();
        while let Some(request) = requests.next() {
            let keys = 1 + iter::from_fn(|| requests.next_if_eq(&request)).count();
            command.arg(write_request(request.0, keys, request.1));
        }
    }
}

fn write_request(asked: &Asked, keys: usize, times: usize) -> String {
    let Asked { quota, op, cost, patience, wants_details } = asked;
    let mut flags = match (wants_details, patience.in_queue_only) {
        (false, false) => "-",
        (true, false) => "d",
        (false, true) => "q",
        (true, true) => "dq",
    }
    .to_owned();
    let operation = match *op {
        Op::Take => "take",
        Op::Check => "check",
        Op::Overdraw => "overdraw",
        Op::Peek => "peek",
        Op::Reset => "reset",
        Op::Probe => "probe",
        Op::Refund(Receipt { at, owed, warmth }, Issuer { algorithm, pace }) => {
            let (whole, part) = (pace.whole_tokens(owed), owed % pace.parts(1));
            flags += &format!(",{},{},{whole},{part},{warmth}", at / SECOND, at % SECOND);
            flags += &format!(",{},{},{algorithm}", pace.tokens, pace.nanos);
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
    let receipt = Receipt {
        at: number(6)?.saturating_mul(SECOND).saturating_add(number(7)?),
        owed: quota.pace.parts(number(8)?) + u128::from(number(9)?),
        warmth: number(10)?,
    };
    Some(Outcome {
        verdict,
        details: Some(Details { budget, receipt, quota_is_stored: stored.is_some() }),
    })
}
