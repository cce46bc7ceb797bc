//! What a handler can read and settle.

use crate::{
    error::Error,
    limiter::{
        Background,
        rate::{Adjustment, Charge, Claim, Stage},
    },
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

impl Charges {
    pub(super) fn of(claims: &[Claim<'_>]) -> Self {
        let applied = claims.iter().filter(|claim| claim.stage != Stage::Skipped);
        Self(applied.map(Charge::of).collect())
    }

    pub(super) fn add(&mut self, inner: Self) {
        if self.0.is_empty() { *self = inner } else { self.0.extend(inner.0) }
    }

    pub(super) fn start_refund(&self) -> Vec<Background> {
        Charge::start_all(&self.0, Adjustment::Refund)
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
        Background::all_finished(self.start_refund()).await
    }
}
