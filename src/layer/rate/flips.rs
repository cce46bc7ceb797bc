//! Notices a rule that gives one key two quotas in turn. The key has one count for both, so the faster
//! wipes out what the slower has counted.

use std::{
    hint::select_unpredictable,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use crate::{key::Fingerprint, quota::Quota, sync::Once};

/// Each key has one place, and takes it from whichever key was there.
const PLACES: usize = 1_024;

/// A customer may change plans and change back, but not so often in a row.
const MOST_RETURNS: u64 = 3;

/// From the lowest bit up, a place has 16 bits each for the key, its latest quota, the one before, and
/// how often it has gone back to that.
pub(super) struct Flips {
    places: [AtomicU64; PLACES],
    warned: Once,
}

impl Flips {
    pub(super) fn new() -> Box<Self> {
        Box::new(Self { places: [const { AtomicU64::new(0) }; PLACES], warned: Once::default() })
    }

    #[inline]
    pub(super) fn note(&self, key: Fingerprint, quota: &Quota, limiter: &str) {
        // Each algorithm has a count of its own.
        let key = key.bits().wrapping_add(quota.algorithm.family() as u64);
        let rate = (quota.rate.count.rotate_left(32) ^ quota.rate.period)
            .wrapping_mul(0x9E37_79B9_7F4A_7C15)
            >> 48;
        let (place, tag) = (&self.places[key as usize % PLACES], (key >> 16) & 0xFFFF);
        let old = place.load(Relaxed);
        let is_known = old & 0xFFFF == tag;
        let old = select_unpredictable(is_known, old, tag | rate << 16 | rate << 32);
        if (old >> 16) & 0xFFFF == rate {
            return place.store(old, Relaxed);
        }
        let returns =
            if (old >> 32) & 0xFFFF == rate { MOST_RETURNS.min(old >> 48) + 1 } else { 0 };
        place.store(tag | rate << 16 | (old & 0xFFFF_0000) << 16 | returns << 48, Relaxed);
        if returns > MOST_RETURNS {
            self.warn(limiter, quota);
        }
    }

    #[cold]
    fn warn(&self, limiter: &str, quota: &Quota) {
        if self.warned.is_first() {
            tracing::warn!(
                target: "tower_weir", limiter, %quota,
                "a key's quota goes back and forth, and its requests share one count, so neither \
                 quota holds; give each kind of request a rule of its own, or put the kind in the key"
            );
        }
    }
}
