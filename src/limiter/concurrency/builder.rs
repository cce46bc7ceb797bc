use std::{fmt, ops::RangeInclusive, sync::Arc, time::Duration};

use super::{ConcurrencyLimiter, core::Core};
use crate::{
    backend::{
        ConcurrencyBackend,
        local::{AdaptiveSettings, LocalBackend, Rank, Semaphores},
    },
    error::Error,
    key::Key,
    limiter::{
        failure::Breaker,
        most_refused::MostRefused,
        options::{Options, builder_methods},
        settings::Settings,
        telemetry::Telemetry,
    },
};

/// The bounds of an adaptive limit, unless told.
const WIDEST_BOUNDS: RangeInclusive<usize> = 1..=1_000_000;

/// Sets up a [`ConcurrencyLimiter`].
#[derive(Clone)]
#[must_use]
pub struct ConcurrencyLimiterBuilder {
    options: Options,
    /// `None` if it is adaptive.
    limit: Option<usize>,
    bounds: Option<RangeInclusive<usize>>,
    has_short_queue: bool,
    max_wait: Duration,
    backend: Option<Arc<dyn ConcurrencyBackend>>,
}

impl ConcurrencyLimiterBuilder {
    pub(super) fn new(name: String, limit: Option<usize>) -> Self {
        Self {
            options: Options::new(name),
            limit,
            bounds: None,
            has_short_queue: limit.is_none(),
            max_wait: Duration::MAX,
            backend: None,
        }
    }

    /// Keeps an [adaptive](ConcurrencyLimiter::adaptive) limit from `least` to `most`, both included:
    /// from 1 to a million unless told. `most` also bounds all holders together, with the long polls
    /// and uploads that the limit has stopped counting.
    pub fn between(mut self, least: usize, most: usize) -> Self {
        self.bounds = Some(least..=most);
        self
    }

    /// Gives a fixed limit the queue that an adaptive one has in a flood. A request then waits for
    /// twice the mean time in a slot, or 100 ms if that is more, unless it is told how long. Once the
    /// queue backs up the newest go first, since their clients are the likeliest to be there still.
    pub fn short_queue(mut self) -> Self {
        self.has_short_queue = true;
        self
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
    /// zero. If the bounds are not within 1 to a million and in order, or the limit is fixed. If it
    /// is adaptive or has a short queue, and its backend is not a [`LocalBackend`].
    pub fn try_build(self) -> Result<ConcurrencyLimiter, Error> {
        let bounds = self.checked_bounds()?;
        let Self { options, limit, has_short_queue, max_wait, backend, .. } = self;
        let name = options.checked_name()?;
        // The rate table goes unused, so it is as small as can be.
        let backend =
            backend.unwrap_or_else(|| Arc::new(LocalBackend::builder().max_keys(1).build()));
        let (local, telemetry) = (backend.abilities().semaphores.cloned(), Telemetry::new(&name));
        telemetry.set_dry_run(options.dry_run);
        if has_short_queue && local.is_none() {
            return Err(Error::config(
                "an adaptive limit and a short queue belong to one process; leave the backend out",
            ));
        }
        let measuring = has_short_queue.then(|| {
            let telemetry = telemetry.clone();
            let report = move |moved| telemetry.limit_moved(moved);
            let report = limit.is_none().then(|| Box::new(report) as _);
            Arc::new(AdaptiveSettings { bounds, clock: backend.clock(), report })
        });
        let core = Core {
            measuring,
            is_adaptive: limit.is_none(),
            shared_key: name.fingerprint(&Key::SHARED),
            is_local: local.is_some(),
            semaphores: local.unwrap_or_else(Semaphores::new),
            clock: backend.clock(),
            limits: Settings::new(limit.unwrap_or_default(), backend.clock()),
            breaker: Breaker::new(&options, telemetry.clone()),
            nodes: options.nodes,
            unsynced: Default::default(),
            max_waiters: options.max_waiters(),
            max_wait,
            most_refused: MostRefused::new(options.lists_most_refused.then(|| backend.clock())),
            name,
            backend,
            telemetry,
        };
        Ok(ConcurrencyLimiter { core: Arc::new(core), rank: Rank::default(), given: None })
    }

    /// Gives a running `limiter` of the same kind this builder's limit, dry run and failure policy, and its
    /// waiters their new `plans`.
    #[cfg(feature = "config")]
    pub(crate) fn retune(
        &self,
        limiter: &ConcurrencyLimiter,
        plans: &[crate::limiter::Regiven<usize>],
    ) {
        let Core { telemetry, breaker, limits, .. } = &*limiter.core;
        telemetry.set_dry_run(self.options.dry_run);
        breaker.policy.store(self.options.on_failure);
        limits.reload(self.limit.unwrap_or_default(), plans);
    }

    fn checked_bounds(&self) -> Result<RangeInclusive<usize>, Error> {
        let Some(bounds) = self.bounds.clone() else { return Ok(WIDEST_BOUNDS) };
        let (least, most) = (bounds.start(), bounds.end());
        let fix = if self.limit.is_some() {
            "a fixed limit has no bounds; start from ConcurrencyLimiter::adaptive"
        } else if bounds.is_empty() || ![least, most].iter().all(|it| WIDEST_BOUNDS.contains(it)) {
            "use two numbers from 1 to 1000000, the smaller one first"
        } else {
            return Ok(bounds);
        };
        Err(Error::config(format!("invalid bounds between({least}, {most}): {fix}")))
    }
}

impl fmt::Debug for ConcurrencyLimiterBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ConcurrencyLimiterBuilder")
            .field("limit", &self.limit)
            .field("bounds", &self.bounds)
            .field("max_wait", &self.max_wait)
            .field("options", &self.options)
            .finish_non_exhaustive()
    }
}
