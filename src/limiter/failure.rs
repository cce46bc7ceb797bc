//! The deadline on each backend call, and knowing when a backend is down.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::{Arc, Weak},
    task::Poll,
    time::Duration,
};

use tokio::{
    runtime::Handle,
    time::{Instant, timeout, timeout_at},
};

use super::{
    options::{OnFailure, Options},
    telemetry::Telemetry,
};
use crate::{
    error::{Error, ErrorKind},
    key::Key,
    quota::Quota,
    sync::{
        Once,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

const PROBE_INTERVAL: Duration = Duration::from_millis(200);

/// A timer on an idle runtime is no later than this.
const TIMER_SLACK: Duration = Duration::from_millis(5);

/// How often a call may have to go through the run queue, waiting for earlier batches included.
const TRIPS_PER_CALL: u32 = 32;
const MAX_EXTRA_DEADLINES: u32 = 3;

pub(super) struct Breaker {
    pub(super) policy: OnFailure,
    pub(super) deadline: Duration,
    health: Arc<Health>,
}

struct Health {
    telemetry: Telemetry,
    is_down: AtomicBool,
    is_probing: AtomicBool,
    unsupported: Once,
}

impl Breaker {
    pub(super) fn new(options: &Options, telemetry: Telemetry) -> Result<Self, Error> {
        if options.deadline.is_zero() {
            return Err(Error::config("a deadline of zero fails every call; use 1 ms or more"));
        }
        let health = Arc::new(Health {
            telemetry,
            is_down: AtomicBool::new(false),
            is_probing: AtomicBool::new(false),
            unsupported: Once::default(),
        });
        Ok(Self {
            policy: options.on_failure,
            deadline: options.deadline.min(Quota::MAX_PERIOD),
            health,
        })
    }

    pub(super) fn is_down(&self) -> bool {
        self.health.is_down.load(Relaxed)
    }

    /// Makes `call` under the deadline, unless the backend is known to be down. `None` means that
    /// the failure policy applies. `probe` is then called on `limiter` until the backend is back,
    /// with the `key` that failed, since on a cluster other keys may live on healthy nodes.
    pub(super) async fn guard<T, L, P>(
        &self,
        call: Pin<&mut impl Future<Output = Result<T, Error>>>,
        limiter: &Arc<L>,
        key: &Key,
        probe: fn(Arc<L>, Key) -> P,
    ) -> Option<T>
    where
        L: Send + Sync + 'static,
        P: Future<Output = Result<(), Error>> + Send + 'static,
    {
        let health = &self.health;
        if !self.is_down() {
            match self.in_time(call).await {
                Ok(value) => return Some(value),
                Err(error) if error.kind() == ErrorKind::Unsupported => {
                    if health.unsupported.is_first() {
                        health.telemetry.log_unsupported(&error, self.policy);
                    }
                    return None;
                }
                Err(error) if !health.is_down.swap(true, Relaxed) => {
                    health.telemetry.log_down(&error, self.policy);
                }
                Err(_) => {}
            }
        }
        if !health.is_probing.load(Relaxed) && !health.is_probing.swap(true, Relaxed) {
            let prober = Prober(Arc::downgrade(health));
            let (limiter, key) = (Arc::downgrade(limiter), key.clone());
            let probe = move || Some(probe(limiter.upgrade()?, key.clone()));
            match Handle::try_current() {
                Ok(runtime) => drop(runtime.spawn(prober.run(probe, self.deadline))),
                // With nowhere to run a probe, the next request has to be one.
                Err(_) => health.is_down.store(false, Relaxed),
            }
        }
        None
    }

    /// Makes `call` under the deadline, even if the backend is known to be down.
    pub(super) async fn in_time<T>(
        &self,
        mut call: Pin<&mut impl Future<Output = Result<T, Error>>>,
    ) -> Result<T, Error> {
        let telemetry = &self.health.telemetry;
        // An answer that is there already needs no timer, and so no runtime.
        let result = match poll_fn(|cx| Poll::Ready(call.as_mut().poll(cx))).await {
            Poll::Ready(result) => result,
            Poll::Pending => {
                let started = Instant::now();
                let result = within(started, self.deadline, call).await;
                telemetry.backend_took(started);
                result
            }
        };
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable) {
            telemetry.backend_failed();
        }
        result
    }
}

/// Under a flood, a reply can sit in this process's run queue for longer than the deadline. To take
/// that for an outage would lift a shared limit just when it matters. The timer's wake-up stands in
/// the same queue, so how late it comes tells how much more time the call needs.
async fn within<T>(
    started: Instant,
    deadline: Duration,
    mut call: Pin<&mut impl Future<Output = Result<T, Error>>>,
) -> Result<T, Error> {
    if let Ok(result) = timeout_at(started + deadline, call.as_mut()).await {
        return result;
    }
    let lag = started.elapsed().saturating_sub(deadline);
    let grace =
        lag.saturating_mul(TRIPS_PER_CALL).min(deadline.saturating_mul(MAX_EXTRA_DEADLINES));
    if lag > TIMER_SLACK
        && let Ok(result) = timeout(grace, call).await
    {
        return result;
    }
    Err(Error::unavailable(format!("no answer within {deadline:?}")))
}

/// Holds no limiter alive, so probing ends with the last handle.
struct Prober(Weak<Health>);

impl Prober {
    async fn run<P: Future<Output = Result<(), Error>>>(
        self,
        probe: impl Fn() -> Option<P>,
        deadline: Duration,
    ) {
        while let Some(call) = probe() {
            if within(Instant::now(), deadline, pin!(call)).await.is_ok() {
                if let Some(health) = self.0.upgrade() {
                    health.is_down.store(false, Relaxed);
                    health.telemetry.log_up();
                }
                return;
            }
            tokio::time::sleep(PROBE_INTERVAL).await;
        }
    }
}

// In `Drop`, so that a runtime that shuts down leaves the probing to the next request.
impl Drop for Prober {
    fn drop(&mut self) {
        if let Some(health) = self.0.upgrade() {
            health.is_probing.store(false, Relaxed);
        }
    }
}
