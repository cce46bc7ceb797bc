//! Getting a slot from the backend, or waiting for one.

use std::{future::poll_fn, pin::pin, sync::Arc, task::Poll, time::Duration};

use super::{outage::Unrecorded, permit::Permit};
use crate::{
    backend::{
        ConcurrencyBackend, Entry, Slot, SlotRequest, Waiter,
        local::{AdaptiveSettings, Applicant, Limit, LocalEntry, Rank, Semaphores},
    },
    clock::{Clock, nanos},
    key::{Fingerprint, Key},
    limiter::{
        OnFailure,
        failure::{Breaker, Guarded, guard, refresh_for},
        most_refused::MostRefused,
        settings::Settings,
        telemetry::Telemetry,
    },
    name::Name,
    refusal::{Reason, Refusal},
};

/// How often a waiter looks whether another node has changed the limit.
const WATCH_INTERVAL: Duration = Duration::from_millis(300);

pub(super) struct Core {
    pub(super) name: Name,
    /// Of [`Key::SHARED`].
    pub(super) shared_key: Fingerprint,
    pub(super) backend: Arc<dyn ConcurrencyBackend>,
    pub(super) is_local: bool,
    /// The backend's own if it is the default one, and otherwise those for [`OnFailure::Local`].
    pub(super) semaphores: Semaphores,
    /// For a short queue, which an adaptive limit has too.
    pub(super) measuring: Option<Arc<AdaptiveSettings>>,
    pub(super) is_adaptive: bool,
    pub(super) clock: Clock,
    /// An adaptive limiter does not use the built-in one.
    pub(super) limits: Settings<usize>,
    pub(super) breaker: Breaker,
    /// How many share the limit in an outage.
    pub(super) nodes: usize,
    pub(super) unrecorded: Unrecorded,
    pub(super) max_waiters: usize,
    pub(super) max_wait: Duration,
    pub(super) most_refused: MostRefused,
    pub(super) telemetry: Telemetry,
}

/// What a request brings, besides its key.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub(crate) rank: Rank,
    /// The limit given for the request.
    pub(crate) limit: Option<usize>,
    /// With none, it waits only in a short queue.
    pub(crate) longest_wait: Option<Duration>,
}

/// One request on its way to a slot.
struct Attempt<'a> {
    core: &'a Arc<Core>,
    key: &'a Key,
    fingerprint: Fingerprint,
    terms: Terms,
    max_waiters: usize,
    /// Its place is in `semaphores`, not in a remote backend.
    is_local: bool,
    /// That is because the backend was down.
    is_in_outage: bool,
    /// The limit that it last asked under.
    limit: usize,
}

impl Core {
    /// Whether a slot is no more than a count in this process.
    pub(super) fn is_plain(&self, rank: Rank) -> bool {
        self.is_local && self.measuring.is_none() && rank.tenant.is_none()
    }

    /// The first that exists: set for the key, `given` for the request, set for the limiter, built in.
    #[inline(always)]
    fn limit(&self, key: Option<Fingerprint>, given: Option<usize>) -> usize {
        *self.limits.get(key, given.as_ref(), &mut None)
    }

    /// The same, where it may be adaptive.
    pub(super) fn local_limit(&self, key: Fingerprint, given: Option<usize>) -> Limit {
        let built_in = || (!self.is_adaptive).then(|| *self.limits.built_in());
        match (self.limits.set_for_key(key), given) {
            (Some(limit), _) => Limit::Set(limit),
            (None, Some(limit)) if self.is_adaptive => Limit::Given(limit),
            _ => given
                .or(self.limits.set_for_limiter())
                .or_else(built_in)
                .map_or(Limit::Found, Limit::Set),
        }
    }

    /// Only where it [`is_plain`](Self::is_plain).
    #[inline(always)]
    pub(super) fn take_plain_slot(&self, key: Fingerprint, given: Option<usize>) -> Option<Permit> {
        let slot = self.semaphores.try_enter(key, self.limit(Some(key), given))?;
        Some(self.admit(slot, None))
    }

    pub(super) fn enter_at_once(
        &self,
        key: &Key,
        terms: &Terms,
    ) -> Option<Result<Permit, Refusal>> {
        if !self.is_local {
            return None;
        }
        let fingerprint = self.name.fingerprint(key);
        if self.is_plain(terms.rank)
            && let Some(permit) = self.take_plain_slot(fingerprint, terms.limit)
        {
            return Some(Ok(permit));
        }
        let (applicant, limit) =
            (self.applicant(fingerprint, terms.rank), self.local_limit(fingerprint, terms.limit));
        let waits =
            terms.longest_wait.map_or(self.measuring.is_some(), |longest| !longest.is_zero());
        let entry = match (self.is_plain(terms.rank), waits && !self.max_wait.is_zero()) {
            (true, true) => return None,
            (true, false) => LocalEntry::Full,
            (false, true) => LocalEntry::Held(self.semaphores.take_free(applicant, limit)?),
            (false, false) => self.semaphores.enter(applicant, limit, 0),
        };
        Some(match entry {
            LocalEntry::Held(slot) => Ok(self.admit(slot, None)),
            _ => self.refuse(key, if limit.is_closed() { Reason::Closed } else { Reason::Busy }),
        })
    }

    pub(super) fn applicant(&self, key: Fingerprint, rank: Rank) -> Applicant<'_> {
        Applicant { key, rank, settings: self.measuring.as_ref() }
    }

    pub(super) async fn enter(
        self: &Arc<Self>,
        key: &Key,
        terms: Terms,
    ) -> Result<Permit, Refusal> {
        let fingerprint = self.name.fingerprint(key);
        let longest_wait = terms.longest_wait.unwrap_or_default().min(self.max_wait);
        let mut attempt = Attempt {
            core: self,
            key,
            fingerprint,
            terms,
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
                None if self.breaker.policy == OnFailure::Allow => {
                    self.telemetry.admitted();
                    return Ok(Permit::UNCOUNTED);
                }
                None => return self.refuse(key, Reason::Unavailable),
            };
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

    #[inline(always)]
    pub(super) fn admit(&self, slot: Slot, waited: Option<Duration>) -> Permit {
        match waited {
            Some(waited) => self.telemetry.delayed(waited),
            None => self.telemetry.admitted(),
        }
        Permit::holding(slot, self.telemetry.permit_in_use())
    }

    pub(super) fn refuse(&self, key: &Key, reason: Reason) -> Result<Permit, Refusal> {
        self.most_refused.note(key, reason);
        let refusal = Refusal::of_concurrency(&self.name, reason);
        self.telemetry.enforce(refusal).map(|()| Permit::UNCOUNTED)
    }

    pub(super) fn request<'a>(
        &'a self,
        key: &'a Key,
        limit: usize,
        max_waiters: usize,
    ) -> SlotRequest<'a> {
        let (fingerprint, deadline) = (self.name.fingerprint(key), self.breaker.deadline);
        SlotRequest { limiter: &self.name, key, fingerprint, limit, max_waiters, deadline }
    }
}

impl<'a> Attempt<'a> {
    /// Asks for a slot, from its place in the queue if it has one. `None` if the backend is down
    /// and nothing stands in for it.
    async fn ask(&mut self, mut place: Option<Box<dyn Waiter>>) -> Option<Entry> {
        let (core, key) = (self.core, self.key);
        if self.is_in_outage && !core.is_down_for(Some(key)) {
            (self.is_local, self.is_in_outage, place) = (false, false, None);
        }
        if !self.is_local {
            let entry = self.ask_backend(place.take()).await;
            match entry {
                _ if core.breaker.policy != OnFailure::Local => return entry,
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
        refresh_for(core, key).await;
        self.limit = core.limit(self.limit_key(), self.terms.limit);
        let call = async {
            match place {
                Some(waiter) => waiter.try_enter(self.limit).await,
                None => {
                    let reply =
                        core.backend.enter(&core.request(key, self.limit, self.max_waiters));
                    reply.await
                }
            }
        };
        guard(core, Some(key), pin!(call)).await
    }

    /// `None` where the backend applies the limits of single keys itself.
    fn limit_key(&self) -> Option<Fingerprint> {
        (self.is_local || self.core.backend.limits().is_none()).then_some(self.fingerprint)
    }

    /// Resolves once the limit differs from the one that it last asked under, or the backend has gone
    /// down or is back.
    fn limit_changed(&self) -> impl Future<Output = ()> + use<'a> {
        let Self { core, key, terms, is_in_outage, limit: asked_under, .. } = *self;
        let limit_key = self.limit_key();
        async move {
            loop {
                // Before the look, so that a change right after it is not missed.
                let changed = core.limits.changed();
                if core.limit(limit_key, terms.limit) != asked_under {
                    return;
                }
                if limit_key.is_some() && !is_in_outage {
                    changed.await;
                } else if tokio::time::timeout(WATCH_INTERVAL, changed).await.is_err() {
                    refresh_for(core, key).await;
                    if core.is_down_for(Some(key)) != is_in_outage {
                        return;
                    }
                }
            }
        }
    }
}
