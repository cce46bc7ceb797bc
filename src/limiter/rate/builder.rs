use std::{fmt, sync::Arc};

use super::{core::Core, fallback::Fallback, handle::RateLimiter, waiters::Waiters};
use crate::{
    backend::{RateBackend, local::LocalBackend},
    error::Error,
    limiter::{
        failure::Breaker,
        options::{OnFailure, Options, builder_methods},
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

impl RateLimiter {
    /// A limiter that counts in this process. The name appears in refusals, headers and metrics.
    ///
    /// # Panics
    ///
    /// If the name is not 1 to 128 printable ASCII characters.
    #[track_caller]
    pub fn new(name: impl Into<String>, quota: impl Into<Quota>) -> Self {
        Self::builder(name, quota).build()
    }

    /// Starts a limiter with another backend or other options.
    pub fn builder(name: impl Into<String>, quota: impl Into<Quota>) -> RateLimiterBuilder {
        RateLimiterBuilder {
            options: Options::new(name.into()),
            quota: quota.into(),
            backend: None,
        }
    }
}

impl RateLimiterBuilder {
    /// Where the counts are kept: in a new [`LocalBackend`] unless told. Limiters of one name on
    /// one backend share their counts, so they need one rate and one algorithm; if they differ, a
    /// warning is logged.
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
    /// If the name is not 1 to 128 printable ASCII characters, the deadline or `share_of` is zero,
    /// or the backend cannot enforce the quota.
    pub fn try_build(self) -> Result<RateLimiter, Error> {
        let Self { options, quota, backend } = self;
        let name = Name::new(options.name.clone())?;
        let backend = backend.unwrap_or_else(|| Arc::new(LocalBackend::new()));
        backend.check_quota(&quota)?;
        let (abilities, telemetry) = (backend.abilities(), Telemetry::new(&name, options.dry_run));
        let falls_back = abilities.table.is_none() && options.on_failure == OnFailure::Local;
        Ok(RateLimiter(Arc::new(Core {
            table: abilities.table.cloned(),
            clock: backend.clock(),
            has_store: backend.quotas().is_some(),
            fallback: falls_back.then(|| {
                Box::new(Fallback::new(backend.clock(), options.nodes, telemetry.clone()))
            }),
            quotas: Settings::new(quota),
            breaker: Breaker::new(&options, telemetry.clone())?,
            waiters: Waiters::new(options.max_waiters(), options.max_waiters.is_some()),
            dry_run: options.dry_run,
            member: abilities.roster.map(|roster| roster.join(name.as_str(), quota)),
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
