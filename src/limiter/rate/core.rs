//! What the clones of one limiter share.

use std::sync::{Arc, OnceLock};

use super::waiters::Waiters;
use crate::{
    backend::{
        Member, RateBackend,
        local::{LocalBackend, Table},
    },
    clock::Clock,
    limiter::{failure::Breaker, settings::Settings, telemetry::Telemetry},
    name::Name,
    quota::Quota,
};

pub(super) struct Core {
    pub(super) name: Name,
    pub(super) backend: Arc<dyn RateBackend>,
    /// The backend's table, if it is the default one.
    pub(super) table: Option<Arc<Table>>,
    pub(super) clock: Clock,
    /// Counts under [`OnFailure::Local`](crate::OnFailure::Local).
    pub(super) fallback: OnceLock<Arc<Table>>,
    pub(super) quotas: Settings<Quota>,
    pub(super) breaker: Breaker,
    pub(super) waiters: Waiters,
    pub(super) dry_run: bool,
    pub(super) telemetry: Telemetry,
    pub(super) member: Option<Member>,
}

impl Core {
    pub(super) fn fallback(&self) -> &Table {
        self.fallback
            .get_or_init(|| LocalBackend::builder().clock(self.clock.clone()).build().table)
    }
}
