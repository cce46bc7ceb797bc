//! Calls that gather while one batch is in flight go out together as the next. There is no timer,
//! so a lone call waits for nothing, and the busier Redis is the less each call costs it.

use std::{sync::Arc, time::Duration};

use futures_util::FutureExt;
use tokio::{
    runtime::Handle,
    sync::{Notify, oneshot},
};

use super::{
    Server,
    lane::{Caller, Job, Lane, MAX_BATCH},
    send::{Call, send},
};
use crate::{
    error::Error,
    sync::{Mutex, lock},
};

/// For each shard. It bounds memory while Redis is slow.
const MAX_QUEUED: usize = 100_000;

pub(super) struct Batcher<C: Call> {
    server: Arc<Server>,
    /// One for each shard that is in use, so that a shard that hangs holds no other up.
    lanes: Mutex<Vec<(u32, Lane<C>)>>,
    idle: Notify,
}

fn channel<C: Call>() -> (Caller<C>, impl Future<Output = Result<C::Reply, Error>> + Send + use<C>)
{
    let (caller, reply) = oneshot::channel();
    let shut_down = |_| Err(Error::unavailable("the runtime has shut down"));
    (caller, reply.map(move |reply| reply.unwrap_or_else(shut_down)))
}

impl<C: Call> Batcher<C> {
    pub(super) fn new(server: Arc<Server>) -> Arc<Self> {
        Arc::new(Self { server, lanes: Mutex::default(), idle: Notify::new() })
    }

    /// Queues `call` now, whether or not the future is polled.
    pub(super) fn submit(
        self: &Arc<Self>,
        call: C,
        deadline: Duration,
    ) -> impl Future<Output = Result<C::Reply, Error>> + use<C> {
        let (caller, reply) = channel::<C>();
        self.enqueue(self.server.link.shard_of(call.key()), [(call, caller)], deadline);
        reply
    }

    /// Queues `calls` with no other in between. It is for one server.
    pub(super) fn submit_all(
        self: &Arc<Self>,
        calls: Vec<C>,
        deadline: Duration,
    ) -> Vec<impl Future<Output = Result<C::Reply, Error>> + use<C>> {
        let (callers, replies): (Vec<_>, Vec<_>) = calls.iter().map(|_| channel::<C>()).unzip();
        self.enqueue(0, calls.into_iter().zip(callers), deadline);
        replies
    }

    fn enqueue(
        self: &Arc<Self>,
        shard: u32,
        calls: impl IntoIterator<Item = (C, Caller<C>)>,
        deadline: Duration,
    ) {
        let mut lanes = lock(&self.lanes);
        let lane = match lanes.iter().position(|(other, _)| *other == shard) {
            Some(index) => &mut lanes[index].1,
            None => &mut lanes.push_mut((shard, Lane::new())).1,
        };
        if lane.callers >= MAX_QUEUED {
            let error = Error::unavailable("too many calls are waiting for Redis");
            return calls.into_iter().for_each(|(_, caller)| drop(caller.send(Err(error.clone()))));
        }
        calls.into_iter().for_each(|(call, caller)| lane.push(call, deadline, caller));
        let is_long = lane.callers >= MAX_BATCH / 2;
        if (lane.senders == 0 || (is_long && lane.senders < C::MAX_IN_FLIGHT))
            && let Ok(runtime) = Handle::try_current()
        {
            lane.senders += 1;
            // A runtime that is shutting down drops the sender here, which takes the lock.
            drop(lanes);
            runtime.spawn(Sender { batcher: Arc::clone(self), shard, is_counted: true }.run());
        }
    }

    /// Resolves at a moment when nothing is queued or in flight.
    pub(super) async fn drained(&self) {
        loop {
            let idle = self.idle.notified();
            if lock(&self.lanes).iter().all(|(_, lane)| lane.senders == 0) {
                return;
            }
            idle.await;
        }
    }
}

/// The task that empties a lane.
struct Sender<C: Call> {
    batcher: Arc<Batcher<C>>,
    shard: u32,
    is_counted: bool,
}

impl<C: Call> Sender<C> {
    async fn run(mut self) {
        while let Some(jobs) = self.next_batch() {
            send(&self.batcher.server, jobs).await;
        }
    }

    fn next_batch(&mut self) -> Option<Vec<Job<C>>> {
        let mut lanes = lock(&self.batcher.lanes);
        let jobs = lanes.iter_mut().find(|(shard, _)| *shard == self.shard)?.1.take_batch();
        if jobs.is_empty() {
            // Under the same lock, or a call queued in between would be left with no sender.
            self.is_counted = false;
            retire(&mut lanes, self.shard);
            return None;
        }
        Some(jobs)
    }
}

fn retire<C: Call>(lanes: &mut Vec<(u32, Lane<C>)>, shard: u32) {
    lanes.retain_mut(|(other, lane)| {
        lane.senders -= usize::from(*other == shard);
        lane.senders > 0 || lane.callers > 0
    });
}

impl<C: Call> Drop for Sender<C> {
    fn drop(&mut self) {
        if self.is_counted {
            retire(&mut lock(&self.batcher.lanes), self.shard);
        }
        self.batcher.idle.notify_waiters();
    }
}
