use std::{
    fmt,
    sync::{Arc, OnceLock},
};

use super::{RateLimiter, core::Core, waiters::Waiters};
use crate::{
    backend::{RateBackend, local::LocalBackend},
    error::Error,
    limiter::{
        as_local,
        failure::Breaker,
        options::{Options, builder_methods},
        settings::Settings,
        telemetry::Telemetry,
    },
    name::Name,
    quota::Quota,
};

/// Sets up a [`RateLimiter`].
#[derive(Clone)]
#[must_use]
pub struct RateLimiterBuilder {
    options: Options,
    quota: Quota,
    backend: Option<Arc<dyn RateBackend>>,
}

impl RateLimiterBuilder {
    pub(super) fn new(name: String, quota: Quota) -> Self {
        Self { options: Options::new(name), quota, backend: None }
    }

    /// Where the counts are kept: in a new [`LocalBackend`] unless told. Limiters of one name on
    /// one backend share their counts.
    pub fn backend(mut self, backend: impl RateBackend) -> Self {
        self.backend = Some(Arc::new(backend));
        self
    }

    /// How many requests may wait for one key in this process. Unless told it is 1,000, or the
    /// quota's own queue if it has one.
    pub fn max_waiters(mut self, max_waiters: usize) -> Self {
        self.options.max_waiters = Some(max_waiters);
        self
    }

    builder_methods!(RateLimiter);

    /// Makes the limiter.
    ///
    /// # Errors
    ///
    /// If the name is not 1 to 128 printable ASCII characters, the deadline is zero, or the
    /// backend cannot enforce the quota.
    pub fn try_build(self) -> Result<RateLimiter, Error> {
        let Self { options, quota, backend } = self;
        let name = Name::new(options.name.clone())?;
        let backend = backend.unwrap_or_else(|| Arc::new(LocalBackend::new()));
        backend.check_quota(&quota)?;
        let telemetry = Telemetry::new(&name);
        Ok(RateLimiter(Arc::new(Core {
            table: as_local(&*backend).map(|local| local.table),
            is_local: backend.is_local(),
            clock: backend.clock(),
            fallback: OnceLock::new(),
            quotas: Settings::new(quota),
            breaker: Breaker::new(&options, telemetry.clone())?,
            waiters: Waiters::new(options.max_waiters(), options.max_waiters.is_some()),
            dry_run: options.dry_run,
            name,
            backend,
            telemetry,
        })))
    }
}

impl fmt::Debug for RateLimiterBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RateLimiterBuilder")
            .field("quota", &self.quota)
            .field("options", &self.options)
            .finish_non_exhaustive()
    }
}
