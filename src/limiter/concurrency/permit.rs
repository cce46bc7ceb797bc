use std::{fmt, sync::Arc};

use crate::{
    algorithm::adaptive::{Ending, Outcome},
    backend::Slot,
    limiter::telemetry::InUse,
};

/// A held slot, which is freed when this is dropped.
#[must_use = "the slot is freed when the permit is dropped"]
pub struct Permit(Kind);

enum Kind {
    /// The request passed uncounted: it is exempt, in a dry run, or under `OnFailure::Allow`.
    Nothing,
    Slot {
        slot: Slot,
        _counted: InUse,
    },
    Share(Arc<Permit>),
    #[cfg(feature = "config")]
    Both {
        _permits: Box<[Permit; 2]>,
    },
}

impl Permit {
    pub(crate) const UNCOUNTED: Self = Self(Kind::Nothing);

    #[inline]
    pub(super) fn holding(slot: Slot, _counted: InUse) -> Self {
        Self(Kind::Slot { slot, _counted })
    }

    /// Tells an adaptive limit how the work has ended, for when the permit is dropped. Unless it is
    /// marked, it counts as a success. A fixed limit takes no notice.
    ///
    /// ```
    /// use tower_weir::{ConcurrencyLimiter, Ending};
    ///
    /// # async fn query() -> std::io::Result<()> { Ok(()) }
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower::BoxError> {
    /// let database = ConcurrencyLimiter::adaptive("db").build();
    /// let mut permit = database.acquire("orders").await?;
    /// match query().await {
    ///     Ok(()) => {}
    ///     Err(error) if error.kind() == std::io::ErrorKind::TimedOut => permit.mark(Ending::Overload),
    ///     Err(_) => permit.mark(Ending::Ignored),
    /// }
    /// # Ok(()) }
    /// ```
    pub fn mark(&mut self, ending: Ending) {
        self.set_outcome(Outcome::Known(ending));
    }

    /// Until it is marked, to drop it counts as a request that was not answered.
    pub(crate) fn expect_answer(&mut self) {
        self.set_outcome(Outcome::HungUp);
    }

    pub(crate) fn set_outcome(&mut self, outcome: Outcome) {
        match &mut self.0 {
            Kind::Slot { slot, .. } => {
                if let Some(slot) = slot.as_seated_mut() {
                    slot.outcome = outcome;
                }
            }
            // The other shares may last for hours, so it counts now.
            Kind::Share(shared) if let Kind::Slot { slot, .. } = &shared.0 => {
                slot.as_seated().inspect(|slot| slot.end(outcome));
            }
            _ => {}
        }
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

    /// One permit that stands for both.
    #[cfg(feature = "config")]
    pub(crate) fn and(self, other: Self) -> Self {
        Self(Kind::Both { _permits: Box::new([self, other]) })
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
