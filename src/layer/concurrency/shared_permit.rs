use std::{fmt, sync::Arc};

use http::Extensions;
use smallvec::SmallVec;

use crate::limiter::concurrency::Permit;

/// A share in a request's slot, which is freed when the response and every share are gone. A layer
/// puts one in the request's extensions after
/// [`expose_permit`](crate::ConcurrencyLayer::expose_permit), and stacked layers add their slots to
/// it. For a request that is exempt it holds nothing.
///
/// Move it into work that outlives the response, or that goes on when the client hangs up:
///
/// ```
/// use axum::{Extension, Router, routing::post};
/// use tower_weir::{ConcurrencyLayer, SharedPermit};
///
/// async fn render(Extension(permit): Extension<SharedPermit>) -> String {
///     let job = tokio::task::spawn_blocking(move || {
///         // By name: a closure takes only what it uses, and `let _ = permit` is no use.
///         let _permit = permit;
///         "a report".to_owned()
///     });
///     job.await.unwrap_or_default()
/// }
///
/// let slots = ConcurrencyLayer::global(4).expose_permit();
/// let app: Router = Router::new().route("/render", post(render).layer(slots));
/// ```
#[derive(Clone)]
#[must_use = "the share in the slot ends when this is dropped"]
pub struct SharedPermit(SmallVec<[Arc<Permit>; 2]>);

/// Leaves a share of `permit` in `extensions`, and gives the response's.
pub(in crate::layer) fn expose(permit: Permit, extensions: &mut Extensions) -> Permit {
    let (kept, share) = permit.split();
    extensions.get_or_insert_with(|| SharedPermit(SmallVec::new())).0.extend(share);
    kept
}

impl fmt::Debug for SharedPermit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedPermit").field("slots", &self.0.len()).finish()
    }
}
