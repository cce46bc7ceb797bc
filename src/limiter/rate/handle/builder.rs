use std::{fmt, sync::Arc, time::Duration};

use crossbeam_utils::atomic::AtomicCell;

use super::RateLimiter;
use crate::{
    algorithm::Lockout,
    backend::{RateBackend, local::LocalBackend},
    clock::nanos,
    error::Error,
    limiter::{
        most_refused::MostRefused,
        options::{Options, builder_methods},
        rate::{counting::Counts, deciding::Core, waiting::Lines},
    },
    quota::Quota,
};

/// Sets up a [`RateLimiter`].
#[derive(Clone)]
#[must_use]
pub struct RateLimiterBuilder {
    options: Options,
    quota: Quota,
    lockout: Option<(Duration, Duration)>,
    backend: Option<Arc<dyn RateBackend>>,
    fetches_ahead: bool,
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
            lockout: None,
            backend: None,
            fetches_ahead: false,
        }
    }
}

impl RateLimiterBuilder {
    /// Where the counts are kept: in a new [`LocalBackend`] unless told. Limiters of one name on
    /// one backend share their counts, so they need one rate and one algorithm; if they differ and both are
    /// used, a warning is logged.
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

    /// Locks a key out when it is refused for having used up its quota: for `first` the first time,
    /// and then for twice as long each time, up to `longest`. The doubling is forgotten once `longest`
    /// has passed since the last lockout ended.
    ///
    /// That refusal and those during the lockout have [`Reason::Blocked`](crate::Reason::Blocked).
    /// They do not wait, and do not make it longer. The quota's own wait still counts, so the longer of
    /// the two applies. A whole refund undoes a lockout that its charge has brought about.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_weir::{Rate, RateLimiter};
    ///
    /// let logins = RateLimiter::builder("login", Rate::per_minute(5))
    ///     .lockout(Duration::from_secs(60), Duration::from_secs(3600))
    ///     .build();
    /// ```
    pub fn lockout(mut self, first: Duration, longest: Duration) -> Self {
        self.lockout = Some((first, longest));
        self
    }

    /// Makes a busy key on a remote backend as quick as a local one. The node takes a small stock of the
    /// key's tokens, decides from that with no round trip, and refills it in the background. The backend
    /// is charged before a token is spent, so the nodes together never get more than the quota gives.
    ///
    /// A token is kept for 250 ms at most, and never past its window. Then it goes back. So a block or a
    /// reset takes that long to reach other nodes' stocks, and a bucket may admit what it gains
    /// in that time beyond its burst. A quiet key, or one near its end, is decided by the backend.
    ///
    /// It is for token buckets, fixed, calendar and sliding windows, and months. Under another quota, with a
    /// [lockout](Self::lockout), or on a backend in this process, it changes nothing.
    ///
    /// ```
    /// # #[cfg(feature = "redis")] {
    /// use tower_weir::{Rate, RateLimiter, redis::RedisBackend};
    ///
    /// let per_sku = RateLimiter::builder("sku", Rate::per_second(20_000))
    ///     .backend(RedisBackend::new("redis://127.0.0.1")?)
    ///     .fetch_ahead()
    ///     .build();
    /// # }
    /// # Ok::<(), tower_weir::Error>(())
    /// ```
    pub fn fetch_ahead(mut self) -> Self {
        self.fetches_ahead = true;
        self
    }

    builder_methods!(RateLimiter);

    /// Makes the limiter.
    ///
    /// # Errors
    ///
    /// If the name is not 1 to 128 printable ASCII characters, the deadline or `share_of` is zero,
    /// a lockout's times are not in order from 1 ns to 100 days, or the backend cannot enforce the
    /// quota or a lockout.
    pub fn try_build(self) -> Result<RateLimiter, Error> {
        let lockout = self.checked_lockout()?;
        let name = self.options.checked_name()?;
        let backend = self.backend.clone().unwrap_or_else(|| Arc::new(LocalBackend::new()));
        backend.check_quota(&self.quota)?;
        let names = backend.abilities().names.cloned().unwrap_or_default();
        let registration = names.register(name.as_str(), self.quota);
        let most_refused =
            MostRefused::new(self.options.lists_most_refused.then(|| backend.clock()));
        let counts = Counts::new(name, self.quota, backend, &self.options);
        let core = Core {
            lines: Lines::new(counts.clone(), self.options.max_waiters),
            counts,
            lockout: AtomicCell::new(lockout),
            most_refused,
            refuses_plainly: AtomicCell::new(false),
            registration,
        };
        self.tune(&core, lockout);
        Ok(RateLimiter { core: Arc::new(core), given: None })
    }

    /// Gives a running `limiter` this builder's quota, lockout, dry run, failure policy and fetching ahead,
    /// and its waiters their new `plans`. The caller has checked them. It needs no runtime.
    #[cfg(feature = "config")]
    pub(crate) fn retune(&self, limiter: &RateLimiter, plans: &[crate::limiter::Regiven<Quota>]) {
        let core @ Core { counts, lines, registration, .. } = &*limiter.core;
        self.tune(core, self.checked_lockout().unwrap_or(Lockout::NONE));
        let is_new_quota = counts.quotas.reload(self.quota, plans);
        if is_new_quota {
            let is_stored = counts.backend.quotas().is_some();
            registration.declare(if is_stored { self.quota } else { counts.quotas.copy(None) });
        }
        if self.options.dry_run {
            lines.let_all_go();
        } else if is_new_quota || !plans.is_empty() {
            lines.call_for_looks(plans);
        }
    }

    fn tune(&self, core: &Core, lockout: Lockout) {
        let Options { on_failure, dry_run, .. } = self.options;
        core.lockout.store(lockout);
        core.refuses_plainly.store(lockout.is_none() && !dry_run);
        core.counts.telemetry.set_dry_run(dry_run);
        // Each refusal may start a lockout, so the backend has to make it.
        core.counts.tune(on_failure, self.fetches_ahead && lockout.is_none());
    }

    fn checked_lockout(&self) -> Result<Lockout, Error> {
        let Some((first, longest)) = self.lockout else { return Ok(Lockout::NONE) };
        if self.backend.as_ref().is_some_and(|backend| backend.abilities().only_takes) {
            return Err(Error::unsupported(
                "this backend cannot lock a key out; use the default one",
            ));
        }
        if first.is_zero() || first > longest || longest > Quota::MAX_PERIOD {
            return Err(Error::config(format!(
                "invalid lockout({first:?}, {longest:?}): use two times from 1ns to 100 days, the \
                 shorter one first"
            )));
        }
        Ok(Lockout { first: nanos(first), longest: nanos(longest) })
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
