use std::{fmt, time::Duration};

use super::{
    booking::Booking,
    claim::{Claim, Terms},
    settlement::Settlement,
};
use crate::{
    algorithm::{Patience, Wants},
    limiter::BoxFuture,
    refusal::Refusal,
};

/// A booked turn. Act after [`delay`](Self::delay), or [`cancel`](Self::cancel) it. Dropping it
/// keeps the booking.
pub struct Reservation(Booking<'static>);

impl Reservation {
    pub(super) fn terms(longest_wait: Duration) -> Terms {
        Terms {
            sleeps: false,
            wants: Wants::Receipt,
            ..Terms::waiting(Patience::up_to(longest_wait))
        }
    }

    pub(super) async fn make(mut booking: Booking<'static>) -> Result<Self, Refusal> {
        booking.decide().await.map(|()| Self(booking))
    }

    /// How long after the booking the turn comes.
    pub fn delay(&self) -> Duration {
        let enforced = self.0.claims().iter().filter(|claim| !claim.is_dry_run());
        enforced.map(Claim::delay).max().unwrap_or_default()
    }

    /// Gives the tokens back, unless a later turn is booked: that turn stands on this one, and
    /// would otherwise be booked twice. Tokens that have grown back anyway are not returned again.
    /// Under a sliding window it reaches back past 4,096 later grants for the key, and no further.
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
    type IntoFuture = BoxFuture<'static, ()>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { drop(Settlement::all_finished(self.0).await) })
    }
}
