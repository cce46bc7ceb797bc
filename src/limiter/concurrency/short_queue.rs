//! Waiting in a short queue. It is always in this process, and how long a request may wait in it
//! can change while it does.

use std::{future::poll_fn, pin::pin, task::Poll, time::Duration};

use super::{
    core::{Core, Terms},
    permit::Permit,
};
use crate::{
    backend::local::{LocalEntry, LocalWaiter},
    clock::nanos,
    key::Key,
    refusal::{Reason, Refusal},
};

pub(super) async fn enter(core: &Core, key: &Key, mut terms: Terms) -> Result<Permit, Refusal> {
    let (fingerprint, started) = (core.name.fingerprint(key), core.clock.steady_nanos());
    let (mut place, mut waiting) = (None::<LocalWaiter>, None);
    let mut revision = core.limits.revision_for(&terms.limit);
    loop {
        // Before the look, so that a change right after it is not missed.
        let mut changed = pin!(core.limits.changed());
        if let Some(revision) = &mut revision {
            revision.catch_up(&mut terms.limit);
        }
        let limit = core.local_limit(fingerprint, terms.limit);
        let entry = match place.take() {
            Some(waiter) => waiter.ask_again(limit),
            None => core.semaphores.enter(
                core.applicant(fingerprint, terms.rank),
                limit,
                core.max_waiters,
            ),
        };
        let waited = core.clock.steady_nanos().saturating_sub(started);
        let waiter = match entry {
            LocalEntry::Queued(waiter) => waiter,
            LocalEntry::Held(slot) => {
                return Ok(core.admit(slot, waiting.map(|_| Duration::from_nanos(waited))));
            }
            LocalEntry::Closed => return core.refuse(key, Reason::Closed),
            LocalEntry::Full => return core.refuse(key, Reason::TooManyWaiters),
        };
        let advice = waiter.advice;
        let longest =
            terms.longest_wait.map_or(advice.longest_wait, nanos).min(nanos(core.max_wait()));
        if waited >= longest {
            return core.refuse(key, Reason::Busy);
        }
        waiting.get_or_insert_with(|| core.telemetry.waiting());
        // Ever more seldom, so that a long wait takes few timers.
        let asks_at = waited.saturating_add(advice.asks_after.max(waited / 2)).min(longest);
        let mut alarm = pin!(core.clock.sleep_until(started.saturating_add(asks_at)));
        poll_fn(|cx| {
            let is_due = waiter.poll_turn(cx).is_ready()
                || changed.as_mut().poll(cx).is_ready()
                || (asks_at != u64::MAX && alarm.as_mut().poll(cx).is_ready());
            if is_due { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        place = Some(waiter);
    }
}
