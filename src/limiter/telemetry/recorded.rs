//! Meters that go to the `metrics` facade.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use metrics::{Counter, Gauge, Histogram, Label, counter, gauge, histogram};
use tokio::time::Instant;

use super::Decision;
use crate::{
    algorithm::adaptive::{Move, Why},
    name::Name,
    refusal::Reason,
};

/// Each is looked up once, at its first use, so that a limiter may be built before the recorder is
/// installed, and so that it lists only the metrics that apply to it.
#[derive(Clone)]
pub(super) struct Meters(Arc<Handles>);

#[derive(Default)]
struct Handles {
    limiter: String,
    decisions: [OnceLock<Counter>; 5],
    refusals: [OnceLock<Counter>; 8],
    waits: OnceLock<Histogram>,
    permits: OnceLock<Gauge>,
    waiters: OnceLock<Gauge>,
    table: OnceLock<(Gauge, Counter)>,
    limit: OnceLock<Gauge>,
    baseline: OnceLock<Gauge>,
    moves: [OnceLock<Counter>; Why::NAMES.len()],
    backend_decisions: OnceLock<Counter>,
    backend_time: OnceLock<Histogram>,
    backend_failures: OnceLock<Counter>,
}

impl Meters {
    pub(super) fn new(name: &Name) -> Self {
        Self(Arc::new(Handles { limiter: name.as_str().into(), ..Handles::default() }))
    }

    fn labels(&self) -> Vec<Label> {
        vec![Label::new("limiter", self.0.limiter.clone())]
    }

    #[inline]
    pub(super) fn decided(&self, decision: Decision) {
        let register = || {
            let outcome = match decision {
                Decision::Admitted => "admitted",
                Decision::Delayed => "delayed",
                Decision::Refused => "refused",
                Decision::WouldDelay => "would_delay",
                Decision::WouldRefuse => "would_refuse",
            };
            let mut labels = self.labels();
            labels.push(Label::new("outcome", outcome));
            counter!("weir_decisions_total", labels)
        };
        self.0.decisions[decision as usize].get_or_init(register).increment(1);
    }

    pub(super) fn refused(&self, reason: Reason) {
        let register = || {
            let name = match reason {
                Reason::OverQuota => "over_quota",
                Reason::CostTooHigh => "cost_too_high",
                Reason::Closed => "closed",
                Reason::Busy => "busy",
                Reason::TooManyWaiters => "too_many_waiters",
                Reason::MissingKey => "missing_key",
                Reason::Unavailable => "unavailable",
                Reason::Blocked => "blocked",
            };
            let mut labels = self.labels();
            labels.push(Label::new("reason", name));
            counter!("weir_refusals_total", labels)
        };
        self.0.refusals[reason as usize].get_or_init(register).increment(1);
    }

    pub(super) fn decided_by_backend(&self) {
        let register = || counter!("weir_backend_decisions_total", self.labels());
        self.0.backend_decisions.get_or_init(register).increment(1);
    }

    pub(super) fn waited(&self, wait: Duration) {
        self.0.waits.get_or_init(|| histogram!("weir_wait_seconds", self.labels())).record(wait);
    }

    #[inline]
    pub(super) fn permit_in_use(&self) -> InUse {
        InUse::of(self.0.permits.get_or_init(|| gauge!("weir_permits_in_use", self.labels())))
    }

    pub(super) fn waiting(&self) -> InUse {
        InUse::of(self.0.waiters.get_or_init(|| gauge!("weir_queue_length", self.labels())))
    }

    pub(super) fn table_changed(&self, keys: usize, evicted: u64) {
        let (held, evictions) = self.0.table.get_or_init(|| {
            (
                gauge!("weir_keys_held", self.labels()),
                counter!("weir_evictions_total", self.labels()),
            )
        });
        held.set(keys as f64);
        evictions.increment(evicted);
    }

    pub(super) fn limit_moved(&self, Move { from, to, why, baseline_nanos, .. }: Move) {
        self.0.limit.get_or_init(|| gauge!("weir_limit", self.labels())).set(to as f64);
        if let Some(nanos) = baseline_nanos {
            let register = || gauge!("weir_baseline_seconds", self.labels());
            self.0.baseline.get_or_init(register).set(nanos / 1e9);
        }
        if from != to {
            let register = || {
                let mut labels = self.labels();
                labels.push(Label::new("why", Why::NAMES[why as usize]));
                counter!("weir_limit_moves_total", labels)
            };
            self.0.moves[why as usize].get_or_init(register).increment(1);
        }
    }

    pub(super) fn backend_took(&self, since: Instant) {
        let register = || histogram!("weir_backend_seconds", self.labels());
        self.0.backend_time.get_or_init(register).record(since.elapsed());
    }

    pub(super) fn backend_failed(&self) {
        let register = || counter!("weir_backend_failures_total", self.labels());
        self.0.backend_failures.get_or_init(register).increment(1);
    }
}

pub(crate) struct InUse(Gauge);

impl InUse {
    #[inline]
    fn of(gauge: &Gauge) -> Self {
        gauge.increment(1);
        Self(gauge.clone())
    }
}

impl Drop for InUse {
    #[inline]
    fn drop(&mut self) {
        self.0.decrement(1);
    }
}
