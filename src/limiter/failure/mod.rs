//! Calling a backend under a deadline, and not calling the parts of it that are down.
//!
//! One task probes those parts. Under `OnFailure::Local` a table that follows the backend's answers
//! decides meanwhile (`counting/fallback.rs`). What it admits goes into the key's backlog, which is sent
//! as a write with an ID, so it can be sent until it is answered. None of this names Redis, so a
//! user's own backend gets it too.

mod deadline;
mod outages;
mod prober;

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::Arc,
    task::Poll,
    time::Duration,
};

use crossbeam_utils::atomic::AtomicCell;
pub(super) use deadline::within;
pub(super) use outages::Location;
use tokio::{runtime::Handle, time::Instant};

use self::{
    outages::{Outages, Part},
    prober::Prober,
};
use super::{
    background::no_runtime,
    options::{OnFailure, Options},
    telemetry::Telemetry,
};
use crate::{
    error::{Error, ErrorKind},
    key::Key,
    quota::Quota,
    sync::Once,
};

/// How many keys a backend is told about at once after an outage, and how long that may take at
/// least. No request waits for it.
pub(super) const CAUGHT_UP_AT_ONCE: usize = 512;
const CATCH_UP_DEADLINE: Duration = Duration::from_secs(1);

/// A limiter, as its [`Breaker`] sees it.
pub(super) trait Guarded: Send + Sync + Sized + 'static {
    fn breaker(&self) -> &Breaker;

    fn locate<'a>(&'a self, key: Option<&'a Key>) -> Location<'a>;

    /// Reads the limiter's stored setting, if it has a store.
    fn refresh(&self) -> impl Future<Output = Result<(), Error>> + Send;

    /// Tries a write for `key` that changes no count.
    fn probe_key(self: &Arc<Self>, key: Key) -> impl Future<Output = Result<(), Error>> + Send;

    /// Whether it has admitted something that the backend has still to be told of.
    fn is_behind(&self) -> bool;

    /// Tells the backend as much of that as has to come before an outage ends, for the keys that are
    /// up. It stops at a key that fails.
    fn catch_up(
        self: &Arc<Self>,
        is_up: &(dyn Fn(Option<&Key>) -> bool + Sync),
    ) -> impl Future<Output = Result<(), (Key, Error)>> + Send;

    /// Tells it what [`catch_up`](Self::catch_up) has left for after the outage.
    fn catch_up_on_the_rest(self: &Arc<Self>) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// For a call that was made for `key` outside [`guard`], and has failed.
    fn go_down(self: &Arc<Self>, key: &Key, error: &Error) {
        self.breaker().note(&[], Some((self.locate(Some(key)), error)));
        self.start_probing();
    }

    fn probe(self: &Arc<Self>, key: Option<Key>) -> impl Future<Output = Result<(), Error>> + Send {
        async move {
            match key {
                Some(key) => self.probe_key(key).await,
                None => self.refresh().await,
            }
        }
    }

    #[inline]
    fn is_down_for(&self, key: Option<&Key>) -> bool {
        let outages = &self.breaker().outages;
        outages.is_any() && outages.cover(self.locate(key))
    }

    /// Makes sure that a task looks after the outages, and after what the backend is behind on.
    fn start_probing(self: &Arc<Self>) {
        let outages = &self.breaker().outages;
        if outages.claim_probing() {
            let prober = Prober(Arc::downgrade(self));
            match Handle::try_current() {
                Ok(runtime) => drop(runtime.spawn(prober.run())),
                // With nowhere to run a probe, the next request has to be one.
                Err(_) => drop(outages.change(&Vec::from_iter(outages.all().into_keys()), None)),
            }
        }
    }
}

/// Makes `call` for `key` under the deadline, unless its part of the backend is known to be down.
/// `None` means that the failure policy applies. That part is then probed until it is back.
pub(super) async fn guard<T>(
    limiter: &Arc<impl Guarded>,
    key: Option<&Key>,
    call: Pin<&mut impl Future<Output = Result<T, Error>>>,
) -> Option<T> {
    let breaker = limiter.breaker();
    if !limiter.is_down_for(key) {
        match breaker.in_time(call).await {
            Ok(value) => return Some(value),
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                if breaker.unsupported.is_first() {
                    breaker.telemetry.log_unsupported(&error, breaker.policy.load());
                }
                return None;
            }
            Err(error) => breaker.note(&[], Some((limiter.locate(key), &error))),
        }
    }
    limiter.start_probing();
    None
}

pub(super) struct Breaker {
    pub(super) policy: AtomicCell<OnFailure>,
    pub(super) deadline: Duration,
    outages: Outages,
    pub(super) telemetry: Telemetry,
    unsupported: Once,
}

impl Breaker {
    pub(super) fn new(options: &Options, telemetry: Telemetry) -> Self {
        Self {
            policy: AtomicCell::new(options.on_failure),
            deadline: options.deadline.min(Quota::MAX_PERIOD),
            outages: Outages::default(),
            telemetry,
            unsupported: Once::default(),
        }
    }

    /// Whether any part of the backend is.
    pub(super) fn is_down(&self) -> bool {
        self.outages.is_any()
    }

    /// Makes `call` under the deadline, even if the backend is known to be down.
    pub(super) async fn in_time<T>(
        &self,
        mut call: Pin<&mut impl Future<Output = Result<T, Error>>>,
    ) -> Result<T, Error> {
        // An answer that is there already needs no timer, and so no runtime.
        if let Poll::Ready(result) = poll_fn(|cx| Poll::Ready(call.as_mut().poll(cx))).await {
            return self.counted(result);
        }
        let started = Handle::try_current().map(|_| Instant::now()).map_err(|_| no_runtime())?;
        let result = within(started, self.deadline, call).await;
        self.telemetry.backend_took(started);
        self.counted(result)
    }

    fn counted<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable) {
            self.telemetry.backend_failed();
        }
        result
    }

    /// For a call that tells the backend of an outage's admissions. A backend that cannot take
    /// those has not failed.
    pub(super) async fn catching_up<T>(
        &self,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<Option<T>, Error> {
        match within(Instant::now(), self.deadline.max(CATCH_UP_DEADLINE), pin!(call)).await {
            Err(error) if error.kind() == ErrorKind::Unsupported => Ok(None),
            result => result.map(Some),
        }
    }

    /// Logs when the first part goes down, and when the last is back.
    fn note(&self, back: &[Part], failure: Option<(Location<'_>, &Error)>) {
        let down =
            failure.map(|(location, error)| (location.part_hit_by(error), location.key.cloned()));
        match (self.outages.change(back, down), failure) {
            (true, Some((_, error))) => self.telemetry.log_down(error, self.policy.load()),
            (true, None) => self.telemetry.log_up(),
            (false, _) => {}
        }
    }
}
