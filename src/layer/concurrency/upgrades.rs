//! The warning for an upgraded connection that has left its slot behind.
//!
//! Only the response shows that, and any response may. So that requests need not each clone an
//! `Arc`, they carry their layer's number, and the rest is looked up here.

use std::{
    collections::BTreeMap,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use http::{Method, StatusCode};

use crate::limiter::concurrency::Permit;

/// The limiter's name, for each live layer that has not warned yet.
static UNWARNED: Mutex<BTreeMap<u64, String>> = Mutex::new(BTreeMap::new());

/// Of one layer and its clones.
pub(super) struct UpgradeWarning(u64);

/// The layer's number, and in the lowest bit whether the request is a `CONNECT`.
#[derive(Clone, Copy)]
pub(super) struct UpgradeWatch(u64);

impl UpgradeWarning {
    pub(super) fn new(limiter: &str) -> Self {
        static LAYERS: AtomicU64 = AtomicU64::new(1);
        let layer = LAYERS.fetch_add(1, Relaxed);
        UNWARNED.lock().unwrap_or_else(PoisonError::into_inner).insert(layer, limiter.into());
        Self(layer)
    }

    #[inline(always)]
    pub(super) fn watch(&self, method: &Method) -> UpgradeWatch {
        UpgradeWatch(self.0 << 1 | u64::from(method == Method::CONNECT))
    }
}

impl Drop for UpgradeWarning {
    fn drop(&mut self) {
        take_unwarned(self.0);
    }
}

impl UpgradeWatch {
    pub(super) const NONE: Self = Self(0);

    /// Any success upgrades a `CONNECT`, which is a tunnel or a WebSocket over HTTP/2.
    #[inline(always)]
    pub(super) fn check(self, status: StatusCode, permit: &Permit) {
        let is_connect = self.0 & 1 == 1;
        if (status == StatusCode::SWITCHING_PROTOCOLS || (is_connect && status.is_success()))
            && permit.is_last_hold()
        {
            warn(self.0 >> 1);
        }
    }
}

#[cold]
fn warn(layer: u64) {
    if let Some(limiter) = take_unwarned(layer) {
        tracing::warn!(
            target: "tower_weir", limiter,
            "an upgraded connection, such as a WebSocket, has left its slot behind and is not \
             limited; call expose_permit on the layer and move the SharedPermit into the \
             connection's task, or exempt such requests"
        );
    }
}

fn take_unwarned(layer: u64) -> Option<String> {
    UNWARNED.lock().unwrap_or_else(PoisonError::into_inner).remove(&layer)
}
