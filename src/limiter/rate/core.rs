//! What the clones of one limiter share.

use std::sync::Arc;

use super::{
    fallback::{Fallback, Moment},
    line::Lines,
    waiters::Waiters,
};
use crate::{
    algorithm::{Lockout, Outcome, Step},
    backend::{Member, RateBackend, RateRequest, local::Table},
    clock::Clock,
    key::{Fingerprint, Key},
    limiter::{
        failure::Breaker, most_refused::MostRefused, settings::Settings, telemetry::Telemetry,
    },
    name::Name,
    quota::Quota,
};

pub(super) struct Core {
    pub(super) name: Name,
    pub(super) backend: Arc<dyn RateBackend>,
    /// The backend's table, if it is the default one.
    pub(super) table: Option<Arc<Table>>,
    /// The backend stores quotas, and applies those of single keys itself.
    pub(super) has_store: bool,
    pub(super) clock: Clock,
    /// For any other backend, under [`OnFailure::Local`](crate::OnFailure::Local).
    pub(super) fallback: Option<Box<Fallback>>,
    pub(super) quotas: Settings<Quota>,
    pub(super) breaker: Breaker,
    pub(super) waiters: Waiters,
    pub(super) lines: Lines,
    pub(super) lockout: Lockout,
    pub(super) most_refused: MostRefused,
    pub(super) dry_run: bool,
    pub(super) telemetry: Telemetry,
    pub(super) member: Option<Member>,
}

impl Core {
    pub(super) fn request<'a>(
        &'a self,
        key: &'a Key,
        fingerprint: Fingerprint,
        given: Option<&Quota>,
        step: Step,
    ) -> RateRequest<'a> {
        let quota = *self.quotas.get((!self.has_store).then_some(fingerprint), given, &mut None);
        let deadline = self.breaker.deadline;
        RateRequest { limiter: &self.name, key, fingerprint, quota, step, deadline }
    }

    /// The fallback, if it follows the backend. One in this process does not fail for a while.
    pub(super) fn follower(&self) -> Option<&Fallback> {
        self.fallback.as_deref().filter(|_| !self.backend.is_local())
    }

    /// When the key's block ends, as far as this process knows. It may be in the past.
    pub(super) fn known_block_end(&self, key: Fingerprint) -> u64 {
        let table = self.table.as_ref().or(self.fallback.as_ref().map(|fallback| &fallback.table));
        table.map_or(0, |table| table.blocked_until(key))
    }

    pub(super) fn moment(&self, key: Fingerprint) -> Moment {
        self.fallback.as_ref().map_or_else(Moment::default, |fallback| fallback.moment(key))
    }

    /// Keeps what the backend has answered, for when it is down.
    pub(super) fn learn(&self, request: &RateRequest<'_>, sent: Moment, outcome: &Outcome) {
        if self.has_store && (outcome.budget.is_some() || !outcome.quota_is_stored) {
            let stored = outcome.budget.filter(|_| outcome.quota_is_stored);
            self.quotas.remember(Some(request.fingerprint), stored.map(|budget| budget.quota));
        }
        if let Some(fallback) = self.follower() {
            fallback.learn(request.fingerprint, &request.quota, &request.step, sent, outcome);
        }
    }
}
