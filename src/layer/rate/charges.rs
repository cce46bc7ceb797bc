//! What a handler can read and settle.

use std::{fmt, sync::Arc};

use crate::{
    algorithm::Budget,
    error::Error,
    limiter::rate::{Account, Adjustment, Claim, Settlement, Stage},
};

/// What a request was charged, under each rule that applied to it. A layer puts it in the request's
/// extensions after [`expose_charges`](crate::RateLimitLayer::expose_charges), and stacked layers
/// add to it.
///
/// ```
/// use axum::{Extension, Router, http::StatusCode, routing::post};
/// use tower_weir::{Charges, Rate, RateLimitLayer};
///
/// async fn login(Extension(charges): Extension<Charges>, password: String) -> StatusCode {
///     if password != "sesame" {
///         return StatusCode::UNAUTHORIZED;
///     }
///     // Only failures count. If the refund fails, the attempt counts too.
///     let _ = charges.refund().await;
///     StatusCode::OK
/// }
///
/// let limit = RateLimitLayer::new(Rate::per_minute(5), |req| req.client_ip()).expose_charges();
/// let app: Router = Router::new().route("/login", post(login).layer(limit));
/// ```
#[derive(Clone, Debug, Default)]
pub struct Charges(Vec<Charge>);

/// What a request was charged by one limiter.
#[derive(Clone)]
pub struct Charge(Arc<Account>);

impl Charges {
    pub(super) fn of(claims: &[Claim<'_>]) -> Self {
        let applied = claims.iter().filter(|claim| claim.stage != Stage::Skipped);
        Self(applied.map(Account::new).map(Charge).collect())
    }

    pub(super) fn add(&mut self, inner: Self) {
        if self.0.is_empty() { *self = inner } else { self.0.extend(inner.0) }
    }

    pub(super) fn start_refund(&self) -> Vec<Settlement> {
        Account::start_all(self.0.iter().map(|charge| &charge.0), Adjustment::Refund)
    }

    /// The charge by the limiter of this name; the innermost, if stacked layers have several.
    pub fn get(&self, limiter: &str) -> Option<&Charge> {
        self.0.iter().rfind(|charge| charge.limiter() == limiter)
    }

    /// Every charge, from the outermost layer in.
    pub fn iter(&self) -> impl Iterator<Item = &Charge> {
        self.0.iter()
    }

    /// [Refunds](Charge::refund) every charge. Once it has been polled, cancelling it does not stop
    /// them.
    ///
    /// # Errors
    ///
    /// The first error. The other refunds are made all the same.
    pub async fn refund(&self) -> Result<(), Error> {
        Settlement::all_finished(self.start_refund()).await
    }
}

impl Charge {
    /// The limiter's name.
    pub fn limiter(&self) -> &str {
        self.0.claim.limiter()
    }

    /// What was left just after the charge. It is `None` if the request passed uncounted, under
    /// [`OnFailure::Allow`](crate::OnFailure::Allow).
    pub fn budget(&self) -> Option<Budget> {
        self.0.claim.budget().copied()
    }

    /// Replaces what the request has been charged so far with its `true_cost`. Only the difference
    /// moves, so it can be called again as a stream goes on. An increase is charged now, as by
    /// [`charge_more`](Self::charge_more). A decrease comes back as a [`refund`](Self::refund) does, the
    /// latest increase first, and never leaves the key with less than it had.
    ///
    /// It takes effect once it has been polled, and cancelling it does not stop it. So a `Drop` can settle
    /// when the client hangs up:
    ///
    /// ```
    /// use futures_util::FutureExt;
    /// use tower_weir::Charge;
    ///
    /// /// Moves into the response's stream, whole, and counts what that has sent.
    /// struct Meter { charge: Charge, tokens: u64 }
    ///
    /// impl Drop for Meter {
    ///     fn drop(&mut self) {
    ///         self.charge.settle(self.tokens).now_or_never();
    ///     }
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// If the backend fails.
    pub async fn settle(&self, true_cost: u64) -> Result<(), Error> {
        self.adjust(Adjustment::SettleAt(true_cost)).await
    }

    /// Charges `cost` more, once the true cost is known. It is never refused: the key goes into
    /// debt, or its window is full, and later requests pay for it. Once it has been polled,
    /// cancelling it does not stop it.
    ///
    /// # Errors
    ///
    /// If the backend fails.
    pub async fn charge_more(&self, cost: u64) -> Result<(), Error> {
        self.adjust(Adjustment::More(cost)).await
    }

    /// Gives back what the layer charged, once, or after [`settle`](Self::settle), the settled total.
    /// Once it has been polled, cancelling it does not stop it.
    ///
    /// Tokens that have grown back anyway are not returned again. A refund does nothing while other
    /// requests are queued behind this one, because their turns were worked out from it. Under a
    /// sliding window it reaches back past 4,096 later grants for the key, and no further.
    ///
    /// # Errors
    ///
    /// If the backend fails.
    pub async fn refund(&self) -> Result<(), Error> {
        self.adjust(Adjustment::Refund).await
    }

    pub(super) fn cost(&self) -> u64 {
        self.0.claim.cost
    }

    async fn adjust(&self, adjustment: Adjustment) -> Result<(), Error> {
        Settlement::all_finished([self.0.start(adjustment)]).await
    }
}

impl fmt::Debug for Charge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Charge")
            .field("limiter", &self.limiter())
            .field("budget", &self.budget())
            .finish()
    }
}
