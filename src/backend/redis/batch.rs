//! Calls that gather while one script call is in flight go out together as the next. There is no
//! timer, so a lone call waits for nothing, and the busier Redis is the less each call costs it.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use redis::{Cmd, Value, cluster_routing::Slot};
use tokio::{
    runtime::Handle,
    sync::{Notify, oneshot},
};

use super::{
    Server,
    script::{Script, unreadable},
};
use crate::{
    error::Error,
    sync::{Mutex, lock},
};

/// Keeps Redis for about a millisecond at most.
const MAX_BATCH: usize = 128;

/// Bounds memory while Redis is slow.
const MAX_QUEUED: usize = 100_000;

/// One operation of a script that takes many and gives one reply for each.
pub(super) trait Call: Send + Sync + Sized + 'static {
    /// With two, Redis works on one batch while the replies to the other are handed out. With one,
    /// calls reach Redis in the order that they were made.
    const MAX_IN_FLIGHT: usize;

    fn script() -> &'static Script;

    /// Picks the cluster slot.
    fn key(&self) -> &str;

    /// Whether it is worth making though its caller has gone.
    fn outlives_caller(&self) -> bool;

    /// Whether it has to go in one batch with the call before it.
    fn is_tied_to(&self, _previous: &Self) -> bool {
        false
    }

    /// Adds the number of keys, the keys and the arguments.
    fn write(calls: &[Self], server: &Server, command: &mut Cmd);
}

pub(super) struct Batcher<C> {
    server: Arc<Server>,
    lanes: Mutex<Lanes<C>>,
    idle: Notify,
}

/// A script's keys have to be in one cluster slot, so each slot has a lane. A single server has one.
struct Lanes<C> {
    busy: HashMap<Option<Slot>, Lane<C>>,
    queued: usize,
}

struct Lane<C> {
    queue: VecDeque<Job<C>>,
    senders: usize,
}

struct Job<C> {
    call: C,
    deadline: Duration,
    reply: oneshot::Sender<Result<Value, Error>>,
}

impl<C> Job<C> {
    fn new(
        call: C,
        deadline: Duration,
    ) -> (Self, impl Future<Output = Result<Value, Error>> + use<C>) {
        let (reply, replied) = oneshot::channel();
        let shut_down = |_| Err(Error::unavailable("the runtime has shut down"));
        (Self { call, deadline, reply }, async move { replied.await.unwrap_or_else(shut_down) })
    }
}

impl<C: Call> Batcher<C> {
    pub(super) fn new(server: Arc<Server>) -> Arc<Self> {
        let lanes = Mutex::new(Lanes { busy: HashMap::new(), queued: 0 });
        Arc::new(Self { server, lanes, idle: Notify::new() })
    }

    /// Queues `call` now, whether or not the future is polled.
    pub(super) fn submit(
        self: &Arc<Self>,
        call: C,
        deadline: Duration,
    ) -> impl Future<Output = Result<Value, Error>> + use<C> {
        let slot = self.server.link.has_slots().then(|| Slot::for_key(call.key()));
        let (job, reply) = Job::new(call, deadline);
        self.enqueue(slot, [job]);
        reply
    }

    /// Queues `calls` with no other in between. It is for a server without slots.
    pub(super) fn submit_all(
        self: &Arc<Self>,
        calls: Vec<C>,
        deadline: Duration,
    ) -> Vec<impl Future<Output = Result<Value, Error>> + use<C>> {
        let (jobs, replies): (Vec<_>, Vec<_>) =
            calls.into_iter().map(|call| Job::new(call, deadline)).unzip();
        self.enqueue(None, jobs);
        replies
    }

    fn enqueue(
        self: &Arc<Self>,
        slot: Option<Slot>,
        jobs: impl IntoIterator<Item = Job<C>, IntoIter: ExactSizeIterator>,
    ) {
        let (jobs, mut lanes) = (jobs.into_iter(), lock(&self.lanes));
        if lanes.queued >= MAX_QUEUED {
            let error = Error::unavailable("too many calls are waiting for Redis");
            return jobs.for_each(|job| drop(job.reply.send(Err(error.clone()))));
        }
        lanes.queued += jobs.len();
        let lane =
            lanes.busy.entry(slot).or_insert_with(|| Lane { queue: VecDeque::new(), senders: 0 });
        lane.queue.extend(jobs);
        let is_long = lane.queue.len() >= MAX_BATCH / 2;
        if (lane.senders == 0 || (is_long && lane.senders < C::MAX_IN_FLIGHT))
            && let Ok(runtime) = Handle::try_current()
        {
            lane.senders += 1;
            // A runtime that is shutting down drops the sender here, which takes the lock.
            drop(lanes);
            runtime.spawn(Sender { batcher: Arc::clone(self), slot, is_counted: true }.run());
        }
    }

    /// Resolves at a moment when nothing is queued or in flight.
    pub(super) async fn drained(&self) {
        loop {
            let idle = self.idle.notified();
            if lock(&self.lanes).busy.values().all(|lane| lane.senders == 0) {
                return;
            }
            idle.await;
        }
    }
}

/// The task that empties a lane.
struct Sender<C> {
    batcher: Arc<Batcher<C>>,
    slot: Option<Slot>,
    is_counted: bool,
}

impl<C: Call> Sender<C> {
    async fn run(mut self) {
        while let Some(jobs) = self.next_batch() {
            let mut deadline = Duration::ZERO;
            let (calls, replies): (Vec<_>, Vec<_>) = jobs
                .into_iter()
                .filter(|job| job.call.outlives_caller() || !job.reply.is_closed())
                .inspect(|job| deadline = deadline.max(job.deadline))
                .map(|job| (job.call, job.reply))
                .unzip();
            if calls.is_empty() {
                continue;
            }
            let server = &self.batcher.server;
            let write = |command: &mut Cmd| C::write(&calls, server, command);
            match C::script().call(&server.link, deadline, write).await {
                Ok(Value::Array(values)) if values.len() == replies.len() => {
                    replies
                        .into_iter()
                        .zip(values)
                        .for_each(|(to, value)| drop(to.send(Ok(value))));
                }
                failed => {
                    let error = failed.err().unwrap_or_else(unreadable);
                    replies.into_iter().for_each(|to| drop(to.send(Err(error.clone()))));
                }
            }
        }
    }

    fn next_batch(&mut self) -> Option<Vec<Job<C>>> {
        let mut lanes = lock(&self.batcher.lanes);
        let queue = &mut lanes.busy.get_mut(&self.slot)?.queue;
        let can_end = |end: &usize| !queue[*end].call.is_tied_to(&queue[end - 1].call);
        let end = (MAX_BATCH..queue.len()).find(can_end).unwrap_or(queue.len());
        let jobs: Vec<_> = queue.drain(..end).collect();
        lanes.queued -= jobs.len();
        if jobs.is_empty() {
            // Under the same lock, or a call queued in between would be left with no sender.
            self.is_counted = false;
            lanes.retire(self.slot);
            return None;
        }
        Some(jobs)
    }
}

impl<C> Lanes<C> {
    fn retire(&mut self, slot: Option<Slot>) {
        if let Some(lane) = self.busy.get_mut(&slot) {
            lane.senders -= 1;
            if lane.senders == 0 && lane.queue.is_empty() {
                self.busy.remove(&slot);
            }
        }
    }
}

impl<C> Drop for Sender<C> {
    fn drop(&mut self) {
        if self.is_counted {
            lock(&self.batcher.lanes).retire(self.slot);
        }
        self.batcher.idle.notify_waiters();
    }
}
