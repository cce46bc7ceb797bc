use std::{any::Any, time::Duration};

use super::{Outcome, Reply, State, Store};
use crate::{
    algorithm::Step,
    clock::{Clock, nanos},
    error::Error,
    key::{Fingerprint, Key},
    name::Name,
    quota::Quota,
};

/// Keeps the counts of [`RateLimiter`](crate::RateLimiter)s. The [module](super) has an example.
pub trait RateBackend: Any + Send + Sync {
    /// Finds the [`State`] for the request's limiter and key, passes it to
    /// [`RateRequest::apply`] and keeps it, all atomically.
    fn decide(&self, request: &RateRequest<'_>) -> Reply<Outcome>;

    /// The clock that waits sleep on.
    fn clock(&self) -> Clock;

    /// Whether the counts are in this process. A layer asks such backends first.
    fn is_local(&self) -> bool {
        false
    }

    /// Where quotas that are set while running are kept, if the backend shares them.
    fn quotas(&self) -> Option<&dyn Store<Quota>> {
        None
    }

    /// Asked when a limiter is built or its quota is changed.
    ///
    /// # Errors
    ///
    /// If the backend cannot enforce `quota`.
    fn check_quota(&self, quota: &Quota) -> Result<(), Error> {
        let _ = quota;
        Ok(())
    }
}

/// One operation on one key: a decision, a look, a refund or a reset.
#[derive(Clone, Copy, Debug)]
pub struct RateRequest<'a> {
    pub(crate) limiter: &'a Name,
    pub(crate) key: &'a Key,
    pub(crate) fingerprint: Fingerprint,
    pub(crate) step: Step<'a>,
    pub(crate) deadline: Duration,
}

impl<'a> RateRequest<'a> {
    /// The limiter's name. Limiters of different names never share a count.
    pub fn limiter(&self) -> &'a str {
        self.limiter.as_str()
    }

    /// The key.
    pub fn key(&self) -> &'a Key {
        self.key
    }

    /// How long the limiter waits for the reply.
    pub fn deadline(&self) -> Duration {
        self.deadline
    }

    /// Carries out the operation on the key's `state`. `now` is the time since the Unix epoch.
    pub fn apply(&self, state: &mut State, now: Duration) -> Outcome {
        self.step.run(state, nanos(now))
    }

    /// [`apply`](Self::apply) as a closure that borrows nothing, for a backend that fetches the
    /// state first. Its last argument is the quota that the backend [stores](Store) for this key,
    /// if any. It may be called again after a compare-and-swap has failed.
    pub fn detach(
        &self,
    ) -> impl Fn(&mut State, Duration, Option<Quota>) -> Outcome + Send + Sync + use<> {
        let Step { quota: &quota, op, cost, patience, wants_details } = self.step;
        move |state, now, stored| {
            let wants_details = wants_details || stored.is_some();
            let step = Step { quota: &stored.unwrap_or(quota), op, cost, patience, wants_details };
            let mut outcome = step.run(state, nanos(now));
            if let Some(details) = &mut outcome.details {
                details.quota_is_stored = stored.is_some();
            }
            outcome
        }
    }
}
