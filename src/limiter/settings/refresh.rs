//! Keeps the snapshot of a stored setting fresh. A task does the reading, so that a request which is
//! no longer polled holds no other up.

use std::{pin::pin, sync::Arc, time::Duration};

use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep_until, timeout},
};

use crate::{
    clock::{Clock, nanos},
    error::Error,
    key::Key,
    limiter::{
        background::Background,
        failure::{Guarded, guard, within},
    },
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering},
        lock,
    },
};

const READ_EVERY: Duration = Duration::from_millis(400);

/// Past this age, a request waits for a read, so a change reaches all nodes within a second.
const STALE_AFTER: Duration = Duration::from_millis(800);

/// The reading stops after half a minute with no request.
const MOST_IDLE_READS: u32 = 75;

/// More than there are requests, which a semaphore lets go in the order that they came.
const ALL_PERMITS: u32 = 1 << 28;

/// Times are real ones, whatever the backend's clock.
#[derive(Default)]
pub(in crate::limiter) struct Reads {
    clock: Clock,
    /// When the store was asked for what the snapshot holds.
    asked_at: AtomicU64,
    is_wanted: AtomicBool,
    /// When the latest reader started. It holds all the permits until its first read is over.
    reader: Mutex<Option<(u64, Arc<Semaphore>)>>,
}

impl Reads {
    pub(super) fn now(&self) -> u64 {
        self.clock.steady_nanos()
    }

    pub(super) fn note(&self, asked_at: u64) {
        self.asked_at.store(asked_at, Ordering::Release);
    }

    pub(in crate::limiter) fn is_fresh(&self) -> bool {
        if !self.is_wanted.load(Ordering::Relaxed) {
            self.is_wanted.store(true, Ordering::Relaxed);
        }
        self.now().saturating_sub(self.asked_at.load(Ordering::Acquire)) < nanos(STALE_AFTER)
    }
}

/// For a request for `key`. If the setting is on another shard, which is down, the request goes on
/// with the last one seen. `reads` gives `None` for a limiter with no store.
#[inline]
pub(in crate::limiter) async fn refresh_for<L: Guarded>(
    limiter: &Arc<L>,
    reads: fn(&L) -> Option<&Reads>,
    key: &Key,
) {
    let Some(own) = reads(limiter).filter(|own| !own.is_fresh()) else { return };
    if limiter.is_down_for(None) || limiter.is_down_for(Some(key)) {
        return;
    }
    // Longer than any read takes, unless the runtime that it is on stands still.
    let (now, longest) = (own.now(), limiter.breaker().deadline.saturating_mul(5));
    let mut ends = None;
    let first_read = {
        let mut reader = lock(&own.reader);
        reader.take_if(|(since, it)| {
            it.available_permits() > 0 || now.saturating_sub(*since) > nanos(longest)
        });
        let start = || {
            let gate = Arc::new(Semaphore::new(ALL_PERMITS as usize));
            ends = Arc::clone(&gate).try_acquire_many_owned(ALL_PERMITS).ok();
            (now, gate)
        };
        Arc::clone(&reader.get_or_insert_with(start).1)
    };
    ends.map(|ends| {
        Background::start(Box::pin(keep_reading(Arc::clone(limiter), reads, now, ends)))
    });
    if first_read.available_permits() == 0 {
        let _ = Box::pin(timeout(longest, first_read.acquire())).await;
    }
}

/// Only the first read can begin an outage, since no request is waiting for the others.
async fn keep_reading<L: Guarded>(
    limiter: Arc<L>,
    reads: fn(&L) -> Option<&Reads>,
    since: u64,
    ends: OwnedSemaphorePermit,
) -> Result<(), Error> {
    let (mut asked_at, mut idle_reads) = (Instant::now(), 0);
    let is_read = guard(&limiter, None, pin!(limiter.refresh())).await.is_some();
    let weak = Arc::downgrade(&limiter);
    drop((limiter, ends));
    while is_read && idle_reads < MOST_IDLE_READS && Handle::try_current().is_ok() {
        sleep_until(asked_at + READ_EVERY).await;
        let Some(limiter) = weak.upgrade() else { break };
        let is_latest = |own: &&Reads| lock(&own.reader).as_ref().is_some_and(|it| it.0 == since);
        let Some(own) = reads(&limiter).filter(is_latest) else { break };
        idle_reads = if own.is_wanted.swap(false, Ordering::Relaxed) { 0 } else { idle_reads + 1 };
        asked_at = Instant::now();
        within(asked_at, limiter.breaker().deadline, pin!(limiter.refresh())).await?;
    }
    Ok(())
}

/// For an operator's call, which wants to hear if the key's own shard has failed.
pub(in crate::limiter) async fn refresh_or_fail(
    limiter: &impl Guarded,
    reads: &Reads,
    key: &Key,
) -> Result<(), Error> {
    if reads.is_fresh() || (limiter.is_down_for(None) && !limiter.is_down_for(Some(key))) {
        return Ok(());
    }
    let result = limiter.breaker().in_time(pin!(limiter.refresh())).await;
    let is_hit = |error: &Error| limiter.locate(Some(key)).is_hit_with(limiter.locate(None), error);
    result.or_else(|error| if is_hit(&error) { Err(error) } else { Ok(()) })
}
