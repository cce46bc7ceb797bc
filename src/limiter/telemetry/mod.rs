//! What a limiter reports through `tracing` and `metrics`. Keys may be secrets, and a client
//! chooses them, so they appear in neither.

#[cfg_attr(feature = "metrics", path = "recorded.rs")]
#[cfg_attr(not(feature = "metrics"), path = "unrecorded.rs")]
mod meters;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

pub(crate) use meters::InUse;
use meters::Meters;
use tokio::time::Instant;
use tracing::field::debug;

use super::OnFailure;
use crate::{
    algorithm::adaptive::{Move, Why},
    backend::local::{Growth, Table},
    error::Error,
    name::Name,
    refusal::{Reason, Refusal},
};

#[derive(Clone, Copy)]
enum Decision {
    Admitted,
    Delayed,
    Refused,
    /// In a dry run, as is the next.
    WouldDelay,
    WouldRefuse,
}

#[derive(Clone)]
pub(super) struct Telemetry {
    name: Name,
    dry_run: Arc<AtomicBool>,
    meters: Meters,
}

impl Telemetry {
    pub(super) fn new(name: &Name) -> Self {
        Self { name: name.clone(), dry_run: Arc::default(), meters: Meters::new(name) }
    }

    #[inline]
    pub(super) fn is_dry_run(&self) -> bool {
        self.dry_run.load(Relaxed)
    }

    pub(super) fn set_dry_run(&self, dry_run: bool) {
        self.dry_run.store(dry_run, Relaxed);
    }

    #[inline]
    pub(super) fn admitted(&self) {
        self.meters.decided(Decision::Admitted);
    }

    /// Beside the decision itself.
    pub(super) fn decided_by_backend(&self) {
        self.meters.decided_by_backend();
    }

    pub(super) fn delayed(&self, wait: Duration) {
        let limiter = self.name.as_str();
        if self.is_dry_run() {
            self.meters.decided(Decision::WouldDelay);
            tracing::info!(target: "tower_weir", limiter, ?wait, "would delay");
        } else {
            self.meters.decided(Decision::Delayed);
            self.meters.waited(wait);
            tracing::debug!(target: "tower_weir", limiter, ?wait, "delayed");
        }
    }

    pub(super) fn refused(&self, reason: Reason, retry_after: Option<Duration>) {
        let limiter = self.name.as_str();
        if self.is_dry_run() {
            self.meters.decided(Decision::WouldRefuse);
            tracing::info!(target: "tower_weir", limiter, ?reason, ?retry_after, "would refuse");
        } else {
            self.meters.decided(Decision::Refused);
            self.meters.refused(reason);
            tracing::debug!(target: "tower_weir", limiter, ?reason, ?retry_after, "refused");
        }
    }

    /// Reports `refusal`, and gives it back unless this is a dry run.
    pub(super) fn enforce(&self, refusal: Refusal) -> Result<(), Refusal> {
        self.refused(refusal.reason(), refusal.retry_after());
        if self.is_dry_run() { Ok(()) } else { Err(refusal) }
    }

    /// Counts a permit for as long as the guard lives.
    #[inline]
    pub(super) fn permit_in_use(&self) -> InUse {
        self.meters.permit_in_use()
    }

    /// Counts a waiter for as long as the guard lives.
    pub(super) fn waiting(&self) -> InUse {
        self.meters.waiting()
    }

    #[inline]
    pub(super) fn table_changed(&self, table: &Table, growth: Growth) {
        if let Growth::Some { evicted } = growth {
            self.meters.table_changed(table.keys(), evicted);
        }
    }

    /// At the end of each window of an adaptive limit.
    pub(super) fn limit_moved(&self, moved: Move) {
        self.meters.limit_moved(moved);
        let Move { from, to, why, baseline_nanos, latency_nanos } = moved;
        if from != to {
            let time = |nanos: Option<f64>| nanos.map(|it| debug(Duration::from_nanos(it as u64)));
            let (baseline, latency) = (time(baseline_nanos), time(latency_nanos));
            let (limiter, why) = (self.name.as_str(), Why::NAMES[why as usize]);
            tracing::debug!(target: "tower_weir", limiter, from, to, why, baseline, latency, "the limit moved");
        }
    }

    pub(super) fn backend_took(&self, since: Instant) {
        self.meters.backend_took(since);
    }

    pub(super) fn backend_failed(&self) {
        self.meters.backend_failed();
    }

    pub(super) fn log_down(&self, error: &Error, policy: OnFailure) {
        let limiter = self.name.as_str();
        tracing::warn!(target: "tower_weir", limiter, %error, ?policy, "the backend is down");
    }

    pub(super) fn log_up(&self) {
        tracing::info!(target: "tower_weir", limiter = self.name.as_str(), "the backend is back");
    }

    pub(super) fn log_too_many_unsynced(&self) {
        let limiter = self.name.as_str();
        tracing::warn!(target: "tower_weir", limiter, "too many keys in this outage; some will not be charged afterwards");
    }

    pub(super) fn log_given_up(&self, keys: usize, error: &Error) {
        let limiter = self.name.as_str();
        tracing::warn!(target: "tower_weir", limiter, keys, %error, "charges from an outage keep failing, and are given up");
    }

    pub(super) fn log_unsupported(&self, error: &Error, policy: OnFailure) {
        let limiter = self.name.as_str();
        tracing::error!(target: "tower_weir", limiter, %error, ?policy, "the backend cannot decide");
    }
}

pub(crate) fn log_overridden(rule: &str) {
    tracing::warn!(
        target: "tower_weir", rule,
        "a quota or limit that was set while running stands in front of the file's; clear it for the \
         file's to apply"
    );
}
