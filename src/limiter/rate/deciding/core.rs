use std::sync::Arc;

use crate::{
    algorithm::Lockout,
    backend::Registration,
    limiter::{
        most_refused::MostRefused,
        rate::{counting::Counts, waiting::Lines},
    },
};

/// What the clones of one limiter share.
pub(in crate::limiter::rate) struct Core {
    pub(in crate::limiter::rate) counts: Counts,
    pub(in crate::limiter::rate) lines: Arc<Lines>,
    pub(in crate::limiter::rate) lockout: Lockout,
    pub(in crate::limiter::rate) most_refused: MostRefused,
    pub(in crate::limiter::rate) dry_run: bool,
    pub(in crate::limiter::rate) registration: Registration,
}
