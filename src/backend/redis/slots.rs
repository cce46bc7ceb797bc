//! Concurrency slots as leases that renew themselves.

use std::{
    num::NonZeroU64,
    pin::Pin,
    sync::{Arc, Weak},
    task::{Context, Poll},
    time::Duration,
};

use redis::{Cmd, RedisError, Value};
use tokio::{
    runtime::Handle,
    task::AbortHandle,
    time::{Instant, Sleep, sleep},
};

use super::{
    RedisBackend, Server, Shared,
    format::{Family, MORE_SUFFIX},
    lane::{Job, Queued},
    script::{self, Script, number, unreadable},
    send::Call,
    wake::Wakeup,
};
use crate::{
    backend::{
        Abilities, ConcurrencyBackend, Entry, KeyLimits, LimitListener, Own, Reply, Slot,
        SlotRequest, Store, Waiter,
    },
    clock::{Clock, nanos},
    error::Error,
    key::Fingerprint,
    quota::MILLISECOND,
};

/// The safety net for a wake-up that is lost. It also tells Redis that the waiter is alive.
const POLL: Duration = Duration::from_millis(750);

/// Where no wake-ups arrive, a waiter asks this soon for each place that it is from the front.
const POLL_FOR_EACH_PLACE: Duration = Duration::from_millis(20);

const RETRY: Duration = Duration::from_millis(200);

impl RedisBackend {
    fn apply(
        &self,
        operation: Operation,
        request: &SlotRequest<'_>,
        listener: Option<Arc<dyn LimitListener>>,
    ) -> Reply<Entry> {
        let runtime = match Handle::try_current() {
            Ok(runtime) => runtime,
            Err(no_runtime) => return Reply::ready(Err(Error::unavailable(no_runtime))),
        };
        let server = &self.0.server;
        let call = SlotCall {
            operation,
            key: server.namespace.key(Family::Slots, request.limiter, Some(request.key)).into(),
            // The script reads the node's ID from the part before the dash.
            id: format!("{}-{}", server.node_id, server.unique_number()).into(),
            limit: request.limit,
            max_waiters: request.max_waiters,
        };
        // Before the call, since the wake-up may overtake the reply.
        let wakeup = (request.max_waiters > 0).then(|| self.0.wakeups.expect(&call.id));
        let (shared, deadline) = (Arc::clone(&self.0), request.deadline);
        let lease =
            Lease { shared, runtime, call, deadline, is_answered: false, is_in_redis: true };
        let listener = listener.map(|listener| (listener, request.fingerprint));
        Box::new(RedisWaiter { lease, wakeup, poll: None, listener }).try_enter(request.limit)
    }
}

impl KeyLimits for RedisBackend {
    fn enter_and_tell(
        &self,
        request: &SlotRequest<'_>,
        listener: Arc<dyn LimitListener>,
    ) -> Reply<Entry> {
        self.apply(Operation::Enter, request, Some(listener))
    }

    fn enter_running(&self, request: &SlotRequest<'_>) -> Reply<Entry> {
        self.apply(Operation::Renew, request, None)
    }
}

impl ConcurrencyBackend for RedisBackend {
    fn enter(&self, request: &SlotRequest<'_>) -> Reply<Entry> {
        self.apply(Operation::Enter, request, None)
    }

    fn in_use(&self, request: &SlotRequest<'_>) -> Reply<usize> {
        let key = self.0.server.namespace.key(Family::Slots, request.limiter, Some(request.key));
        let (key, id) = (key.into(), "-".into());
        let call = SlotCall { operation: Operation::Count, key, id, limit: 0, max_waiters: 0 };
        let reply = self.0.slots.submit(call, request.deadline);
        Reply::later(async { Ok(number(&reply.await?).ok_or_else(unreadable)? as usize) })
    }

    fn clock(&self) -> Clock {
        self.0.server.clock.clone()
    }

    fn limits(&self) -> Option<&dyn Store<usize>> {
        Some(&self.0.store)
    }

    fn abilities(&self) -> Abilities<'_> {
        Abilities {
            shards: Some(&*self.0.server),
            key_limits: Some(self),
            own_limits: Some(&self.0.store),
            ..Abilities::default()
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Enter,
    Renew,
    Leave,
    Abandon,
    Count,
}

#[derive(Clone)]
pub(super) struct SlotCall {
    operation: Operation,
    key: Arc<str>,
    id: Arc<str>,
    limit: usize,
    max_waiters: usize,
}

impl Queued for SlotCall {
    type Reply = Value;
}

impl Call for SlotCall {
    // A release has to reach Redis after its lease's other calls, and before the next request's.
    const MAX_IN_FLIGHT: usize = 1;
    const KEYS: usize = 6;

    fn script() -> &'static Script {
        &script::SLOTS
    }

    fn key(&self) -> &str {
        &self.key
    }

    fn outlives_caller(&self) -> bool {
        matches!(self.operation, Operation::Leave | Operation::Abandon)
    }

    fn write(jobs: &[Job<Self>], server: &Server, command: &mut Cmd) {
        let calls = || jobs.iter().map(|job| &job.call);
        let suffixes = ["", ":queue", ":expiries", ":last-limit", Family::Slots.setting_suffix()];
        command.arg(Self::KEYS * jobs.len());
        for call in calls() {
            command.arg(&suffixes.map(|suffix| format!("{}{suffix}", call.key)));
        }
        calls().for_each(|call| _ = command.arg(format!("{}{MORE_SUFFIX}", call.key)));
        command.arg(server.time_argument()).arg(server.namespace.wake_channel_prefix());
        for Self { operation, id, limit, max_waiters, .. } in calls() {
            let operation = match operation {
                Operation::Enter => "enter",
                Operation::Renew => "renew",
                Operation::Leave => "leave",
                Operation::Abandon => "abandon",
                Operation::Count => "count",
            };
            command.arg(format!(
                "{operation} {id} {limit} {max_waiters} {}",
                server.lease.as_millis()
            ));
        }
    }

    fn read(_: &[Job<Self>], _: &Server, reply: Value) -> Option<Vec<Value>> {
        reply.into_sequence().ok()
    }
}

/// A request's standing in Redis, as a holder or a waiter. Dropping it gives that up, so no path
/// from the first call on can leak a slot.
struct Lease {
    shared: Arc<Shared>,
    runtime: Handle,
    call: SlotCall,
    deadline: Duration,
    is_answered: bool,
    is_in_redis: bool,
}

impl Lease {
    fn send(&self, operation: Operation) -> impl Future<Output = Result<Value, Error>> + use<> {
        self.shared.slots.submit(SlotCall { operation, ..self.call.clone() }, self.deadline)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if !self.is_in_redis {
            return;
        }
        let runtime = Handle::try_current().unwrap_or_else(|_| self.runtime.clone());
        let first_try = {
            let _inside = runtime.enter();
            self.send(if self.is_answered { Operation::Leave } else { Operation::Abandon })
        };
        let (shared, deadline) = (Arc::clone(&self.shared), self.deadline);
        let again = SlotCall { operation: Operation::Abandon, ..self.call.clone() };
        runtime.spawn(async move {
            // After one lease the slot is free anyway.
            let gives_up = Instant::now() + shared.server.lease;
            let mut result = first_try.await;
            while result.is_err() && Instant::now() < gives_up {
                sleep(RETRY).await;
                result = shared.slots.submit(again.clone(), deadline).await;
            }
        });
    }
}

struct RedisWaiter {
    lease: Lease,
    wakeup: Option<Wakeup>,
    poll: Option<Pin<Box<Sleep>>>,
    listener: Option<(Arc<dyn LimitListener>, Fingerprint)>,
}

impl Waiter for RedisWaiter {
    fn poll_woken(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match (&self.wakeup, &mut self.poll) {
            (Some(wakeup), Some(poll)) if wakeup.poll_arrived(cx).is_pending() => {
                poll.as_mut().poll(cx)
            }
            _ => Poll::Ready(()),
        }
    }

    fn try_enter(mut self: Box<Self>, limit: usize) -> Reply<Entry> {
        (self.lease.call.limit, self.lease.is_answered) = (limit, false);
        let server = Arc::clone(&self.lease.shared.server);
        let operation = self.lease.call.operation;
        let (mut sent_at, reply) = (server.clock.steady_nanos(), self.lease.send(operation));
        Reply::later(async move {
            let mut reply = reply.await?;
            // Nothing renews a lease until its reply is polled, so an old one may have run out.
            while server.clock.steady_nanos().saturating_sub(sent_at) > nanos(server.lease / 2) {
                sent_at = server.clock.steady_nanos();
                reply = self.lease.send(operation).await?;
            }
            self.lease.is_answered = true;
            let (standing, ahead, stored) = match reply {
                Value::ServerError(error) => {
                    return Err(Error::unavailable(RedisError::from(error)));
                }
                reply => read_standing(&reply).ok_or_else(unreadable)?,
            };
            self.lease.is_in_redis = standing <= 1;
            self.listener.as_ref().inspect(|(listener, key)| listener.hear(*key, stored));
            Ok(match standing {
                0 => Entry::Held(Slot::new(Held::new(self.lease, sent_at))),
                1 => {
                    let is_woken = self.lease.shared.wakeups.listen();
                    let soon = POLL_FOR_EACH_PLACE.saturating_mul(ahead.saturating_add(1));
                    self.poll = Some(Box::pin(sleep(if is_woken { POLL } else { soon.min(POLL) })));
                    Entry::Queued(self)
                }
                2 => Entry::Full,
                _ => Entry::Closed,
            })
        })
    }
}

/// The standing, how many waiters are ahead, and the key's stored limit.
fn read_standing(reply: &Value) -> Option<(u64, u32, Option<Own<usize>>)> {
    let ([standing, ahead], rest) = reply.as_sequence()?.split_first_chunk()?;
    let millis_left = rest.get(1).and_then(number).unwrap_or(0);
    let stored = rest.first().and_then(number).map(|limit| Own {
        value: limit.try_into().unwrap_or(usize::MAX),
        temporary_for: NonZeroU64::new(millis_left.saturating_mul(MILLISECOND)),
    });
    Some((number(standing)?, number(ahead)?.try_into().unwrap_or(u32::MAX), stored))
}

struct Held {
    _lease: Arc<Lease>,
    renewal: AbortHandle,
}

impl Held {
    fn new(lease: Lease, granted_at: u64) -> Self {
        let lease = Arc::new(lease);
        let server = Arc::clone(&lease.shared.server);
        let renewal = lease.runtime.spawn(renew(Arc::downgrade(&lease), server, granted_at));
        Self { renewal: renewal.abort_handle(), _lease: lease }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.renewal.abort();
    }
}

/// Three times a lease, so that it takes more than one lost renewal to lose the slot.
async fn renew(lease: Weak<Lease>, server: Arc<Server>, mut renewed_at: u64) {
    loop {
        server.clock.sleep_until(renewed_at.saturating_add(nanos(server.lease / 3))).await;
        renewed_at = server.clock.steady_nanos();
        // The lease is kept alive while the call is queued, so its release is queued after it.
        let Some(renewal) = lease.upgrade().map(|lease| lease.send(Operation::Renew)) else {
            return;
        };
        let _ = renewal.await;
    }
}
