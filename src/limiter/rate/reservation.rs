use std::{
    fmt,
    sync::{Arc, OnceLock},
    time::Duration,
};

use super::{
    account::{Account, Adjustment},
    booking::{Booking, cancel},
    claim::Claim,
    settlement::Settlement,
};
use crate::{error::Error, limiter::BoxFuture};

/// A booked turn. Act after [`delay`](Self::delay), or [`cancel`](Self::cancel) it. Dropping it
/// keeps the booking.
pub struct Reservation {
    booking: Booking<'static>,
    /// Opened when it is first settled.
    accounts: OnceLock<Vec<Arc<Account>>>,
}

impl Reservation {
    pub(super) fn new(booking: Booking<'static>) -> Self {
        Self { booking, accounts: OnceLock::new() }
    }

    /// How long after the booking the turn comes.
    pub fn delay(&self) -> Duration {
        let enforced = self.booking.claims.iter().filter(|claim| !claim.core.dry_run);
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
        let accounts =
            self.accounts.get_or_init(|| self.booking.claims.iter().map(Account::new).collect());
        Settlement::all_finished(Account::start_all(accounts, Adjustment::SettleAt(true_cost)))
            .await
    }

    /// Gives the tokens back, unless a later turn is booked: that turn stands on this one, and
    /// would otherwise be booked twice. Tokens that have grown back anyway are not returned again.
    /// Under a sliding window it reaches back past 4,096 later grants for the key, and no further.
    ///
    /// It takes effect whether or not the result is awaited.
    pub fn cancel(mut self) -> Cancellation {
        Cancellation(match self.accounts.get() {
            Some(accounts) => Account::start_all(accounts, Adjustment::Refund),
            None => cancel(&mut self.booking.claims, |_| true),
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
pub struct Cancellation(Vec<Settlement>);

impl IntoFuture for Cancellation {
    type Output = ();
    type IntoFuture = BoxFuture<'static, ()>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { drop(Settlement::all_finished(self.0).await) })
    }
}
