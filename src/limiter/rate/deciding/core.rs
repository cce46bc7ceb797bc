use std::{sync::Arc, time::Duration};

use crossbeam_utils::atomic::AtomicCell;

use crate::{
    algorithm::Lockout,
    backend::Registration,
    key::Key,
    limiter::{
        most_refused::MostRefused,
        rate::{counting::Counts, waiting::Lines},
    },
    refusal::{Reason, Refusal},
};

/// What the clones of one limiter share.
pub(in crate::limiter::rate) struct Core {
    pub(in crate::limiter::rate) counts: Counts,
    pub(in crate::limiter::rate) lines: Arc<Lines>,
    pub(in crate::limiter::rate) lockout: AtomicCell<Lockout>,
    pub(in crate::limiter::rate) most_refused: MostRefused,
    /// It has neither a lockout nor a dry run, so a refusal needs no second look.
    pub(in crate::limiter::rate) refuses_plainly: AtomicCell<bool>,
    pub(in crate::limiter::rate) registration: Registration,
}

impl Core {
    #[inline]
    pub(in crate::limiter::rate) fn is_dry_run(&self) -> bool {
        self.counts.telemetry.is_dry_run()
    }

    /// Reports a refusal, and gives it.
    #[inline]
    pub(in crate::limiter::rate) fn refuse(
        &self,
        key: &Key,
        reason: Reason,
        wait: Option<Duration>,
    ) -> Refusal {
        self.counts.telemetry.refused(reason, wait);
        self.most_refused.note(key, reason);
        Refusal::of_rate(&self.counts.name, reason, wait)
    }
}
