use std::{fmt, sync::Arc, time::Duration};

use super::{ConcurrencyLimiter, core::Core};
use crate::{
    backend::{
        ConcurrencyBackend,
        local::{LocalBackend, Semaphores},
    },
    error::Error,
    key::Key,
    limiter::{
        failure::Breaker,
        options::{Options, builder_methods},
        settings::Settings,
        telemetry::Telemetry,
    },
    name::Name,
};

/// Sets up a [`ConcurrencyLimiter`].
#[derive(Clone)]
#[must_use]
pub struct ConcurrencyLimiterBuilder {
    options: Options,
    limit: usize,
    max_wait: Duration,
    backend: Option<Arc<dyn ConcurrencyBackend>>,
}

impl ConcurrencyLimiterBuilder {
    pub(super) fn new(name: String, limit: usize) -> Self {
        Self { options: Options::new(name), limit, max_wait: Duration::MAX, backend: None }
    }

    /// Where the slots are kept: in a new [`LocalBackend`] unless told. Limiters of one name on
    /// one backend share their slots.
    pub fn backend(mut self, backend: impl ConcurrencyBackend) -> Self {
        self.backend = Some(Arc::new(backend));
        self
    }

    /// How long the queue of one key may be, over all nodes: 1,000 unless told.
    pub fn max_waiters(mut self, max_waiters: usize) -> Self {
        self.options.max_waiters = Some(max_waiters);
        self
    }

    /// The longest that anyone waits for a slot, however patient. There is no bound unless told.
    pub fn max_wait(mut self, max_wait: Duration) -> Self {
        self.max_wait = max_wait;
        self
    }

    builder_methods!(ConcurrencyLimiter);

    /// Makes the limiter.
    ///
    /// # Errors
    ///
    /// If the name is not 1 to 128 printable ASCII characters, or the deadline or `share_of` is
    /// zero.
    pub fn try_build(self) -> Result<ConcurrencyLimiter, Error> {
        let Self { options, limit, max_wait, backend } = self;
        let name = Name::new(options.name.clone())?;
        // The rate table goes unused, so it is as small as can be.
        let backend =
            backend.unwrap_or_else(|| Arc::new(LocalBackend::builder().max_keys(1).build()));
        let (local, telemetry) =
            (backend.abilities().semaphores.cloned(), Telemetry::new(&name, options.dry_run));
        Ok(ConcurrencyLimiter(Arc::new(Core {
            shared_key: name.fingerprint(&Key::SHARED),
            is_local: local.is_some(),
            semaphores: local.unwrap_or_else(Semaphores::new),
            clock: backend.clock(),
            limits: Settings::new(limit),
            breaker: Breaker::new(&options, telemetry.clone())?,
            nodes: options.nodes,
            unrecorded: Default::default(),
            max_waiters: options.max_waiters(),
            max_wait: if options.dry_run { Duration::ZERO } else { max_wait },
            name,
            backend,
            telemetry,
        })))
    }
}

impl fmt::Debug for ConcurrencyLimiterBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ConcurrencyLimiterBuilder")
            .field("limit", &self.limit)
            .field("max_wait", &self.max_wait)
            .field("options", &self.options)
            .finish_non_exhaustive()
    }
}
