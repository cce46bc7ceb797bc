//! Getting a slot of a fixed limit from the backend, or waiting for one.

use std::{future::poll_fn, pin::pin, sync::Arc, task::Poll, time::Duration};

use super::{
    core::{Core, Terms},
    permit::Permit,
};
use crate::{
    backend::{Entry, Waiter, local::Limit},
    clock::nanos,
    key::{Fingerprint, Key},
    limiter::{
        OnFailure,
        failure::{Guarded, guard},
        settings::{Revision, refresh_for},
    },
    refusal::{Reason, Refusal},
};

/// How often a waiter looks whether another node has changed the limit.
const WATCH_INTERVAL: Duration = Duration::from_millis(300);

/// One request on its way to a slot.
struct Attempt<'a> {
    core: &'a Arc<Core>,
    key: &'a Key,
    fingerprint: Fingerprint,
    terms: Terms,
    revision: Option<Revision<usize>>,
    max_waiters: usize,
    /// Its place is in `semaphores`, not in a remote backend.
    is_local: bool,
    /// That is because the backend was down.
    is_in_outage: bool,
    /// The limit that it last asked under.
    limit: usize,
}

impl Core {
    pub(super) async fn enter(
        self: &Arc<Self>,
        key: &Key,
        terms: Terms,
    ) -> Result<Permit, Refusal> {
        let fingerprint = self.name.fingerprint(key);
        let longest_wait = terms.longest_wait.unwrap_or_default().min(self.max_wait());
        let mut attempt = Attempt {
            core: self,
            key,
            fingerprint,
            terms,
            revision: self.limits.revision_for(&terms.limit),
            max_waiters: if longest_wait.is_zero() { 0 } else { self.max_waiters },
            is_local: self.is_local,
            is_in_outage: false,
            limit: 0,
        };
        let started = self.clock.steady_nanos();
        let mut expiry = pin!(self.clock.sleep_until(started.saturating_add(nanos(longest_wait))));
        let (mut place, mut waiting) = (None, None);
        loop {
            let mut waiter = match attempt.ask(place.take()).await {
                Some(Entry::Queued(waiter)) => waiter,
                Some(Entry::Held(slot)) => {
                    let waited = self.clock.steady_nanos().saturating_sub(started);
                    return Ok(self.admit(slot, waiting.map(|_| Duration::from_nanos(waited))));
                }
                Some(Entry::Closed) => return self.refuse(key, Reason::Closed),
                Some(Entry::Full) if longest_wait.is_zero() => {
                    return self.refuse(key, Reason::Busy);
                }
                Some(Entry::Full) => return self.refuse(key, Reason::TooManyWaiters),
                None if self.breaker.policy.load() == OnFailure::Allow => {
                    self.telemetry.admitted();
                    return Ok(Permit::UNCOUNTED);
                }
                None => return self.refuse(key, Reason::Unavailable),
            };
            if self.telemetry.is_dry_run() {
                return self.refuse(key, Reason::Busy);
            }
            waiting.get_or_insert_with(|| self.telemetry.waiting());
            let mut limit_changed = pin!(attempt.limit_changed());
            let in_time = poll_fn(|cx| {
                // The expiry first: a waiter that is woken in vain again and again must still end.
                if longest_wait != Duration::MAX && expiry.as_mut().poll(cx).is_ready() {
                    Poll::Ready(false)
                } else if waiter.poll_woken(cx).is_ready()
                    || limit_changed.as_mut().poll(cx).is_ready()
                {
                    Poll::Ready(true)
                } else {
                    Poll::Pending
                }
            });
            if !in_time.await {
                return self.refuse(key, Reason::Busy);
            }
            place = Some(waiter);
        }
    }
}

impl<'a> Attempt<'a> {
    /// Asks for a slot, from its place in the queue if it has one. `None` if the backend is down
    /// and nothing stands in for it.
    async fn ask(&mut self, mut place: Option<Box<dyn Waiter>>) -> Option<Entry> {
        let (core, key) = (self.core, self.key);
        if let Some(revision) = &mut self.revision {
            revision.catch_up(&mut self.terms.limit);
        }
        if self.is_in_outage && !core.is_down_for(Some(key)) {
            (self.is_local, self.is_in_outage, place) = (false, false, None);
        }
        if !self.is_local {
            let entry = self.ask_backend(place.take()).await;
            match entry {
                _ if core.breaker.policy.load() != OnFailure::Local => return entry,
                Some(Entry::Held(slot)) => {
                    return Some(Entry::Held(core.count_here(self.fingerprint, slot)));
                }
                Some(_) => return entry,
                None => (self.is_local, self.is_in_outage) = (true, core.is_down_for(Some(key))),
            }
        }
        self.limit = core.limit(self.limit_key(), self.terms.limit);
        let limit = if core.is_local { self.limit } else { core.share(self.limit) };
        let entry = match place {
            Some(waiter) => waiter.try_enter(limit).await.ok()?,
            None => core
                .semaphores
                .enter(
                    core.applicant(self.fingerprint, self.terms.rank),
                    Limit::Set(limit),
                    self.max_waiters,
                )
                .into(),
        };
        Some(match entry {
            Entry::Held(slot) if !core.is_local => Entry::Held(core.count_later(key, slot)),
            entry => entry,
        })
    }

    async fn ask_backend(&mut self, place: Option<Box<dyn Waiter>>) -> Option<Entry> {
        let (core, key) = (self.core, self.key);
        refresh_for(core, Core::reads, key).await;
        self.limit = core.limit(self.limit_key(), self.terms.limit);
        let call = async {
            match place {
                Some(waiter) => waiter.try_enter(self.limit).await,
                None => {
                    let reply =
                        core.enter_backend(&core.request(key, self.limit, self.max_waiters));
                    reply.await
                }
            }
        };
        let entry = guard(core, Some(key), pin!(call)).await;
        entry.inspect(|entry| core.infer_limit(self.fingerprint, self.limit, entry))
    }

    /// `None` where the backend applies the limits of single keys itself.
    fn limit_key(&self) -> Option<Fingerprint> {
        (self.is_local || self.core.backend.limits().is_none()).then_some(self.fingerprint)
    }

    /// Resolves once the limit differs from the one that it last asked under, or the backend has gone
    /// down or is back.
    fn limit_changed(&self) -> impl Future<Output = ()> + use<'a> {
        let Self { core, key, terms, is_in_outage, limit: asked_under, .. } = *self;
        let (limit_key, revision) = (self.limit_key(), self.revision.clone());
        async move {
            loop {
                // Before the look, so that a change right after it is not missed.
                let changed = core.limits.changed();
                let is_reloaded = core.telemetry.is_dry_run()
                    || revision.as_ref().is_some_and(|it| !it.is_latest());
                if is_reloaded || core.limit(limit_key, terms.limit) != asked_under {
                    return;
                }
                if limit_key.is_some() && !is_in_outage {
                    changed.await;
                } else if tokio::time::timeout(WATCH_INTERVAL, changed).await.is_err() {
                    refresh_for(core, Core::reads, key).await;
                    if core.is_down_for(Some(key)) != is_in_outage {
                        return;
                    }
                }
            }
        }
    }
}
