//! Log lines that are given once.

use std::sync::Arc;

use http::StatusCode;

use crate::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// For a log line that every request would give, since a flood must not flood the log.
#[derive(Debug, Default)]
pub(super) struct Once(AtomicBool);

impl Once {
    pub(super) fn is_first(&self) -> bool {
        !self.0.load(Relaxed) && !self.0.swap(true, Relaxed)
    }
}

/// Of one layer and its clones.
pub(super) struct NestingWarning {
    limiters: String,
    once: Once,
}

impl NestingWarning {
    pub(super) fn new(limiters: String) -> Arc<Self> {
        Arc::new(Self { limiters, once: Once::default() })
    }

    /// For a request that lacked its key because no route had matched. axum leaves the same traces
    /// on an unknown URL as on one for a nested service, so only the status tells them apart.
    #[cold]
    pub(super) fn check(self: Arc<Self>, status: StatusCode) {
        // A limit further in refuses unknown URLs too.
        let is_no_sign = matches!(status.as_u16(), 404 | 429 | 503);
        if !is_no_sign && self.once.is_first() {
            tracing::warn!(
                target: "tower_weir", limiter = self.limiters,
                "a limit by path_param or route cannot see the routes of a nest_service or a \
                 fallback, so it does not hold there; use Router::nest, or add the layer to the \
                 nested router; route_layer leaves a fallback out"
            );
        }
    }
}
