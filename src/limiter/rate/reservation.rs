use std::{fmt, time::Duration};

use super::{
    booking::{Booking, cancel},
    claim::Claim,
    settlement::Settlement,
};
use crate::limiter::BoxFuture;

/// A booked turn. Act after [`delay`](Self::delay), or [`cancel`](Self::cancel) it. Dropping it
/// keeps the booking.
pub struct Reservation(pub(super) Booking<'static>);

impl Reservation {
    /// How long after the booking the turn comes.
    pub fn delay(&self) -> Duration {
        let enforced = self.0.claims.iter().filter(|claim| !claim.core.dry_run);
        enforced.map(Claim::delay).max().unwrap_or_default()
    }

    /// Gives the tokens back, unless a later turn is booked: that turn stands on this one, and
    /// would otherwise be booked twice. Tokens that have grown back anyway are not returned again.
    /// Under a sliding window it reaches back past 4,096 later grants for the key, and no further.
    ///
    /// It takes effect whether or not the result is awaited.
    pub fn cancel(mut self) -> Cancellation {
        Cancellation(cancel(&mut self.0.claims, |_| true))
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
