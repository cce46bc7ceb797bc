//! What the clones of one limiter share, and the slots that are there at once.

use std::{
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

use super::permit::Permit;
use crate::{
    backend::{
        ConcurrencyBackend, Slot, SlotRequest,
        local::{AdaptiveSettings, Applicant, Limit, LocalEntry, Rank, Semaphores},
    },
    clock::Clock,
    key::{Fingerprint, Key},
    limiter::{
        failure::Breaker, most_refused::MostRefused, settings::Settings, telemetry::Telemetry,
    },
    name::Name,
    refusal::{Reason, Refusal},
    sync::Mutex,
};

/// A permit that this node gave by itself, with room for a slot of the backend's.
pub(super) type UnsyncedHolder = (Key, Weak<OnceLock<Slot>>);

pub(super) struct Core {
    pub(super) name: Name,
    /// Of [`Key::SHARED`].
    pub(super) shared_key: Fingerprint,
    pub(super) backend: Arc<dyn ConcurrencyBackend>,
    pub(super) is_local: bool,
    /// The backend's own if it is the default one, and otherwise those for `OnFailure::Local`.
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
    pub(super) unsynced: Mutex<Vec<UnsyncedHolder>>,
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

impl Core {
    /// Whether a slot is no more than a count in this process.
    pub(super) fn is_plain(&self, rank: Rank) -> bool {
        self.is_local && self.measuring.is_none() && rank.tenant.is_none()
    }

    /// The first that exists: set for the key, `given` for the request, set for the limiter, built in.
    #[inline]
    pub(super) fn limit(&self, key: Option<Fingerprint>, given: Option<usize>) -> usize {
        *self.limits.get(key, given.as_ref(), &mut None)
    }

    /// The same, where it may be adaptive.
    pub(super) fn local_limit(&self, key: Fingerprint, given: Option<usize>) -> Limit {
        match (self.limits.own(key), given) {
            (Some(own), _) => Limit::Set(own.value),
            (None, Some(limit)) if self.is_adaptive => Limit::Given(limit),
            (None, None) if self.is_adaptive => {
                self.limits.changed_to().map_or(Limit::Found, Limit::Set)
            }
            _ => Limit::Set(self.limit(None, given)),
        }
    }

    /// Nobody waits in a dry run.
    pub(super) fn max_wait(&self) -> Duration {
        if self.telemetry.is_dry_run() { Duration::ZERO } else { self.max_wait }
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
        let entry = match (self.is_plain(terms.rank), waits && !self.max_wait().is_zero()) {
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

    #[inline]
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
