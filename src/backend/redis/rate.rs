//! Rate decisions, as calls of the rate script.

use std::{
    iter,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use futures_util::future::try_join_all;
use redis::{Cmd, Value};

use super::{
    RedisBackend, Server,
    format::{Family, LOG_SUFFIX, MORE_SUFFIX},
    lane::{Job, Queued},
    packed::{Decided, Request},
    refusals::{Asked, Sent},
    script::{self, Script, unreadable},
    send::Call,
};
use crate::{
    algorithm::Op,
    backend::{Abilities, AllOrNothing, Outcome, RateBackend, RateRequest, Recall, Reply, Store},
    clock::Clock,
    error::ErrorKind,
    key::Fingerprint,
    quota::{Algorithm, Quota},
};

#[derive(Clone)]
pub(super) struct RateCall {
    fingerprint: Fingerprint,
    key: String,
    asked: Asked,
    sent: Sent,
    /// Unique to a write that counts once, or to calls that are all or nothing.
    id: Option<u64>,
}

/// An error is the call itself, which has to be sent again and name its log's key. Only the script
/// knows that a key's stored quota is a sliding window.
type Answer = Result<Decided, Box<RateCall>>;

fn asked(request: &RateRequest<'_>) -> Asked {
    (request.step, request.quota)
}

impl RateCall {
    /// The key that notes it as made, if it is a write that has to count once.
    fn note_key(&self, server: &Server) -> Option<String> {
        let (key, id) = (&self.key, self.id.filter(|_| !self.asked.0.op.is_request())?);
        Some(match self.asked.0.id {
            Some(id) => format!("{key}:made:{:x}", id.bits()),
            None => format!("{key}:refund:{}-{id}", server.node_id),
        })
    }
}

impl Queued for RateCall {
    type Reply = Answer;

    fn merge_hash(&self) -> Option<u64> {
        Some(self.fingerprint.bits())
    }

    fn is_repeated_by(&self, later: &Self) -> bool {
        (&self.key, &self.asked, self.id) == (&later.key, &later.asked, later.id)
    }

    fn group(&self) -> Option<u64> {
        self.id.filter(|_| self.asked.0.op.is_request())
    }
}

impl AllOrNothing for RedisBackend {
    fn server(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    fn decide_all(&self, requests: &[RateRequest<'_>]) -> Reply<Option<Vec<Outcome>>> {
        let recall = |request: &RateRequest<'_>| {
            self.0.server.refusals.recall(request.fingerprint, &asked(request))
        };
        let recalled: Vec<_> = requests.iter().map(recall).collect();
        if recalled.iter().any(Result::is_ok) {
            let outcomes = recalled.into_iter().map(|refusal| refusal.unwrap_or(Outcome::PASSED));
            return Reply::ready(Ok(Some(outcomes.collect())));
        }
        let id = Some(self.0.server.unique_number());
        let each = requests.iter().zip(recalled.into_iter().filter_map(Result::err));
        let calls = each.map(|(request, sent)| self.call(request, sent, id)).collect();
        let deadline = requests.iter().map(RateRequest::deadline).max().unwrap_or_default();
        let replies = try_join_all(self.0.rates.submit_all(calls, deadline));
        // If one lacks a key, none is charged.
        let outcomes = |replies: Vec<Answer>| {
            let outcomes = replies.iter().map(|reply| Some(*reply.as_ref().ok()?.outcome()));
            outcomes.collect()
        };
        Reply::later(async move {
            match replies.await {
                Ok(replies) => Ok(outcomes(replies)),
                Err(apart) if apart.kind() == ErrorKind::Unsupported => Ok(None),
                Err(error) => Err(error),
            }
        })
    }
}

impl Recall for RedisBackend {
    fn recall(&self, request: &RateRequest<'_>) -> Option<Outcome> {
        let refusals = &self.0.server.refusals;
        let may_know = request.step.op.is_request() && refusals.may_have(request.fingerprint);
        may_know.then(|| refusals.recall(request.fingerprint, &asked(request)).ok())?
    }
}

impl RedisBackend {
    fn call(&self, request: &RateRequest<'_>, sent: Sent, id: Option<u64>) -> RateCall {
        let key = self.0.server.namespace.key(Family::Rate, request.limiter, Some(request.key));
        RateCall { fingerprint: request.fingerprint, key, asked: asked(request), sent, id }
    }
}

impl RateBackend for RedisBackend {
    fn decide(&self, request: &RateRequest<'_>) -> Reply<Outcome> {
        let server = &self.0.server;
        let sent = match server.refusals.recall(request.fingerprint, &asked(request)) {
            Ok(outcome) => return Reply::ready(Ok(outcome)),
            Err(sent) => sent,
        };
        let is_refund = matches!(request.step.op, Op::Refund(_) | Op::Unbook(_));
        let id = (is_refund || request.step.id.is_some()).then(|| server.unique_number());
        let reply = self.0.rates.submit(self.call(request, sent, id), request.deadline);
        let (rates, deadline) = (Arc::clone(&self.0.rates), request.deadline);
        Reply::later(async move {
            let decided = match reply.await? {
                Ok(decided) => decided,
                Err(again) => rates.submit(*again, deadline).await?.map_err(|_| unreadable())?,
            };
            Ok(*decided.outcome())
        })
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
            recall: Some(self),
            names: Some(&self.0.names),
            own_quotas: Some(&self.0.store),
            token_holders: Some(&self.0.token_holders),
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
        matches!(self.asked.0.op, Op::Refund(_) | Op::Unbook(_) | Op::Overdraw)
    }

    fn write(jobs: &[Job<Self>], server: &Server, command: &mut Cmd) {
        let calls = || jobs.iter().map(|job| &job.call);
        let is_any_stored_log = server.is_any_stored_log.load(Relaxed);
        let has_log_key = |call: &Self| is_any_stored_log || !call.asked.0.op.is_request();
        let may_use_log =
            |call: &&Self| has_log_key(call) || call.asked.1.algorithm == Algorithm::Sliding;
        let notes = Vec::from_iter(calls().filter_map(|call| call.note_key(server)));
        command.arg(Self::KEYS * jobs.len() + notes.len() + calls().filter(may_use_log).count());
        let mut bytes = Vec::with_capacity(128);
        for call in calls() {
            for suffix in ["", Family::Rate.setting_suffix(), MORE_SUFFIX] {
                call.key.as_bytes().clone_into(&mut bytes);
                bytes.extend_from_slice(suffix.as_bytes());
                command.arg(&bytes[..]);
            }
        }
        command.arg(notes);
        for call in calls().filter(may_use_log) {
            call.key.as_bytes().clone_into(&mut bytes);
            bytes.extend_from_slice(LOG_SUFFIX.as_bytes());
            command.arg(&bytes[..]);
        }
        command.arg(server.time_argument());

        // Groups take turns at two numbers, so that their arguments repeat and are read only once.
        let (mut last_group, mut number) = (None, 0);
        let requests = jobs.iter().map(|job| {
            let group = job.call.group();
            number ^= u8::from(group.is_some() && group != last_group);
            last_group = group;
            Request {
                asked: &job.call.asked,
                group: group.map(|_| number),
                times: job.callers.len(),
                has_log_key: has_log_key(&job.call),
            }
        });
        let mut requests = requests.peekable();
        while let Some(request) = requests.next() {
            let counters = 1 + iter::from_fn(|| requests.next_if_eq(&request)).count();
            bytes.clear();
            request.write(counters, &mut bytes);
            command.arg(&bytes[..]);
        }
    }

    fn read(jobs: &[Job<Self>], server: &Server, reply: Value) -> Option<Vec<Answer>> {
        let Value::BulkString(packed) = reply else { return None };
        let (mut packed, mut replies) = (&packed[..], Vec::with_capacity(jobs.len()));
        for Job { call, callers, .. } in jobs {
            for left in (0..callers.len()).rev() {
                replies.push(match Decided::is_undeclared(&mut packed) {
                    true => Err(Box::new(call.clone())),
                    false => Ok(Decided::read(&mut packed, &call.asked, left == 0)?),
                });
            }
            match replies.last()? {
                Ok(last) => server.refusals.note(call.sent, &call.asked, last.outcome()),
                Err(_) => server.is_any_stored_log.store(true, Relaxed),
            }
        }
        Some(replies)
    }
}
