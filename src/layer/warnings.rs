//! Signs that a limit does not hold, which only a response can give. Each is logged once for a layer.
//!
//! Any response may be one. So that requests need not each clone an `Arc`, they carry their layer's
//! number, and the layer is looked up when there is something to say.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use http::{Method, StatusCode};
use parking_lot::Mutex;

use crate::{limiter::concurrency::Permit, sync::Once};

static LIVE_LAYERS: Mutex<BTreeMap<u64, Weak<Warnings>>> = Mutex::new(BTreeMap::new());

/// Of one layer and its clones.
pub(super) struct Warnings {
    number: u64,
    limiters: String,
    nesting: Once,
    upgrade: Once,
}

/// A layer's number, with these flags of the request in its lowest bits.
#[derive(Clone, Copy)]
pub(super) struct Watch(u64);

const IS_CONNECT: u64 = 1;
const IS_UNROUTED: u64 = 2;
/// It is here since a word more in each future slows the fixed limit down.
const OWES_YIELD: u64 = 4;
const FLAGS: u64 = IS_CONNECT | IS_UNROUTED | OWES_YIELD;

impl Warnings {
    pub(super) fn new(limiters: String) -> Arc<Self> {
        static NEXT_NUMBER: AtomicU64 = AtomicU64::new(FLAGS + 1);
        let number = NEXT_NUMBER.fetch_add(FLAGS + 1, Relaxed);
        let (nesting, upgrade) = Default::default();
        let warnings = Arc::new(Self { number, limiters, nesting, upgrade });
        LIVE_LAYERS.lock().insert(number, Arc::downgrade(&warnings));
        warnings
    }

    /// A request `is_unrouted` if it lacked its key because no route had matched.
    #[inline]
    pub(super) fn watch(&self, method: &Method, is_unrouted: bool) -> Watch {
        let connect = if method == Method::CONNECT { IS_CONNECT } else { 0 };
        let unrouted = if is_unrouted && !self.nesting.is_over() { IS_UNROUTED } else { 0 };
        Watch(self.number | connect | unrouted)
    }
}

impl Drop for Warnings {
    fn drop(&mut self) {
        LIVE_LAYERS.lock().remove(&self.number);
    }
}

impl Watch {
    pub(super) const NONE: Self = Self(0);

    pub(super) fn owe_yield(&mut self) {
        self.0 |= OWES_YIELD;
    }

    #[inline]
    pub(super) fn take_yield(&mut self) -> bool {
        let owes = self.0 & OWES_YIELD != 0;
        if owes {
            self.0 ^= OWES_YIELD;
        }
        owes
    }

    /// axum leaves the same traces on an unknown URL as on one for a nested service, so only the
    /// status tells them apart. A limit further in refuses unknown URLs too.
    #[inline]
    pub(super) fn check_nesting(self, status: StatusCode) {
        if self.0 & IS_UNROUTED != 0 && !matches!(status.as_u16(), 404 | 429 | 503) {
            self.warn(
                |layer| &layer.nesting,
                "a limit by path_param or route cannot see the routes of a nest_service or a \
                 fallback, so it does not hold there; use Router::nest, or add the layer to the \
                 nested router; route_layer leaves a fallback out",
            );
        }
    }

    /// Any success upgrades a `CONNECT`, which is a tunnel or a WebSocket over HTTP/2.
    #[inline]
    pub(super) fn check_upgrade(self, status: StatusCode, permit: &Permit) {
        let is_tunnel = self.0 & IS_CONNECT != 0 && status.is_success();
        if (status == StatusCode::SWITCHING_PROTOCOLS || is_tunnel) && permit.is_last_hold() {
            self.warn(
                |layer| &layer.upgrade,
                "an upgraded connection, such as a WebSocket, has left its slot behind and is not \
                 limited; call expose_permit on the layer and move the SharedPermit into the \
                 connection's task, or exempt such requests",
            );
        }
    }

    #[cold]
    fn warn(self, once: fn(&Warnings) -> &Once, message: &str) {
        let layer = LIVE_LAYERS.lock().get(&(self.0 & !FLAGS)).and_then(Weak::upgrade);
        if let Some(layer) = layer.filter(|layer| once(layer).is_first()) {
            tracing::warn!(target: "tower_weir", limiter = layer.limiters, "{message}");
        }
    }
}
