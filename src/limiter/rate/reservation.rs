use std::{fmt, time::Duration};

use super::{Booking, Settlement, Terms};
use crate::{algorithm::Patience, limiter::BoxFuture, refusal::Refusal};

/// A booked turn. Act after [`delay`](Self::delay), or [`cancel`](Self::cancel) it. Dropping it
/// keeps the booking.
pub struct Reservation(Booking);

impl Reservation {
    pub(super) async fn make(mut booking: Booking, patience: Patience) -> Result<Self, Refusal> {
        let terms = Terms { patience, sleeps: false, wants_details: true };
        booking.book(terms).await.map_err(|denial| denial.refusal)?;
        booking.keep();
        Ok(Self(booking))
    }

    /// How long after the booking the turn comes.
    pub fn delay(&self) -> Duration {
        self.0.delay()
    }

    /// Gives the tokens back, unless a later turn is booked: that turn stands on this one, and
    /// would otherwise be booked twice. Tokens that have grown back anyway are not returned again.
    ///
    /// It takes effect whether or not the result is awaited.
    pub fn cancel(mut self) -> Cancellation {
        Cancellation(self.0.cancel())
    }
}

impl fmt::Debug for Reservation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reservation").field("delay", &self.delay()).finish_non_exhaustive()
    }
}

/// A cancellation under way. Await it to know that a remote backend has had it, or has missed its
/// deadline. Dropping it does not stop it.
#[derive(Debug)]
pub struct Cancellation(Vec<Settlement>);

impl IntoFuture for Cancellation {
    type Output = ();
    type IntoFuture = BoxFuture<()>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async {
            for refund in self.0 {
                let _ = refund.finished().await;
            }
        })
    }
}
