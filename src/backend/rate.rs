use std::any::Any;

use super::{abilities::Abilities, reply::Reply, request::RateRequest, store::Store};
use crate::{algorithm::Outcome, clock::Clock, error::Error, quota::Quota};

/// Keeps the counts of [`RateLimiter`](crate::RateLimiter)s. The [module](super) has an example.
pub trait RateBackend: Any + Send + Sync {
    /// Finds the [`State`](super::State) for the request's limiter and key, passes it to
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

    #[doc(hidden)]
    fn abilities(&self) -> Abilities<'_> {
        Abilities::default()
    }
}
