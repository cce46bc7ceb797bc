use std::{fmt, sync::Arc};

use crate::{backend::Slot, limiter::telemetry::InUse};

/// A held slot, which is freed when this is dropped.
#[must_use = "the slot is freed when the permit is dropped"]
pub struct Permit(Kind);

enum Kind {
    /// The request passed uncounted: it is exempt, in a dry run, or under `OnFailure::Allow`.
    Nothing,
    Slot {
        _slot: Slot,
        _counted: InUse,
    },
    Share(Arc<Permit>),
}

impl Permit {
    pub(crate) const UNCOUNTED: Self = Self(Kind::Nothing);

    #[inline]
    pub(super) fn holding(_slot: Slot, _counted: InUse) -> Self {
        Self(Kind::Slot { _slot, _counted })
    }

    #[inline]
    pub(crate) fn is_counted(&self) -> bool {
        !matches!(self.0, Kind::Nothing)
    }

    /// Whether dropping it would free a slot.
    #[inline]
    pub(crate) fn is_last_hold(&self) -> bool {
        match &self.0 {
            Kind::Share(shared) => Arc::strong_count(shared) == 1,
            _ => self.is_counted(),
        }
    }

    /// Two holds on the slot, which is freed when both are gone.
    pub(crate) fn split(self) -> (Self, Option<Arc<Self>>) {
        if !self.is_counted() {
            return (self, None);
        }
        let shared = Arc::new(self);
        (Self(Kind::Share(Arc::clone(&shared))), Some(shared))
    }
}

impl fmt::Debug for Permit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Permit")
    }
}
