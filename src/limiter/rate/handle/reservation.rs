use std::{fmt, sync::OnceLock, time::Duration};

use super::charge::Charge;
use crate::{
    error::Error,
    limiter::{
        Background, BoxFuture,
        rate::deciding::{Adjustment, Claim, PendingRequest},
    },
};

/// A booked turn. Act after [`delay`](Self::delay), or [`cancel`](Self::cancel) it. Dropping it
/// keeps the booking.
pub struct Reservation {
    request: PendingRequest<'static>,
    /// Made when it is first settled.
    charges: OnceLock<Vec<Charge>>,
}

impl Reservation {
    pub(super) fn new(request: PendingRequest<'static>) -> Self {
        Self { request, charges: OnceLock::new() }
    }

    /// How long after the booking the turn comes.
    pub fn delay(&self) -> Duration {
        let enforced = self.request.claims.iter().filter(|claim| !claim.is_dry_run);
        enforced.map(Claim::delay).max().unwrap_or_default()
    }

    /// Replaces the cost that was booked with `true_cost`, under each limiter, as
    /// [`Charge::settle`](crate::Charge::settle) does. Once it has been polled, cancelling it does not
    /// stop it.
    ///
    /// # Errors
    ///
    /// The first error of a backend. The other limiters are settled all the same.
    pub async fn settle(&self, true_cost: u64) -> Result<(), Error> {
        let charges =
            self.charges.get_or_init(|| self.request.claims.iter().map(Charge::of).collect());
        Background::all_finished(Charge::start_all(charges, Adjustment::SettleAt(true_cost))).await
    }

    /// Gives the tokens back, unless a later turn is reserved: that turn stands on this one, and
    /// would otherwise be booked twice. Tokens that have grown back anyway are not returned again.
    /// Under a sliding window it reaches back past 4,096 later grants for the key, and no further.
    ///
    /// It takes effect whether or not the result is awaited.
    pub fn cancel(mut self) -> Cancellation {
        Cancellation(match self.charges.get() {
            Some(charges) => Charge::start_all(charges, Adjustment::Refund),
            None => self.request.cancel(|_| true),
        })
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
pub struct Cancellation(Vec<Background>);

impl IntoFuture for Cancellation {
    type Output = ();
    type IntoFuture = BoxFuture<'static, ()>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { drop(Background::all_finished(self.0).await) })
    }
}
