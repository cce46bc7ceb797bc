//! Meters for a build without the `metrics` feature, which compile to nothing.

use std::time::Duration;

use tokio::time::Instant;

use super::Decision;
use crate::{algorithm::adaptive::Move, name::Name, refusal::Reason};

#[derive(Clone)]
pub(super) struct Meters;

pub(crate) struct InUse;

impl Meters {
    pub(super) fn new(_name: &Name) -> Self {
        Self
    }

    pub(super) fn decided(&self, _decision: Decision) {}

    pub(super) fn refused(&self, _reason: Reason) {}

    pub(super) fn decided_by_backend(&self) {}

    pub(super) fn waited(&self, _wait: Duration) {}

    pub(super) fn permit_in_use(&self) -> InUse {
        InUse
    }

    pub(super) fn waiting(&self) -> InUse {
        InUse
    }

    pub(super) fn table_changed(&self, _keys: usize, _evicted: u64) {}

    pub(super) fn limit_moved(&self, _moved: Move) {}

    pub(super) fn backend_took(&self, _since: Instant) {}

    pub(super) fn backend_failed(&self) {}
}
