//! What a response's body holds until it ends: its permit, and the rest of a large frame.
//!
//! A server takes a frame whole, however slowly its client reads. The body would then end, and free
//! its slot, with nearly all of it still in memory. Handed over in slices, it ends once the rest
//! fits in the server's buffers.

use std::mem;

use bytes::Bytes;

use crate::limiter::concurrency::Permit;

const SLICE: usize = 64 << 10;

/// A slice keeps its whole frame in memory. So the end of a frame is copied, and that is more than
/// the 400 KiB that hyper buffers unless told.
const COPIED_END: usize = 1 << 20;

/// No larger than a permit, since every response is moved about and few have a large frame.
pub(super) enum Hold {
    Permit(Permit),
    Slicing(Box<Slicing>),
}

pub(super) struct Slicing {
    _permit: Permit,
    rest: Bytes,
}

impl Hold {
    pub(super) const NOTHING: Self = Self::Permit(Permit::UNCOUNTED);

    /// How many bytes of the last frame are still to be handed over.
    #[inline]
    pub(super) fn unsent(&self) -> usize {
        if let Self::Slicing(slicing) = self { slicing.rest.len() } else { 0 }
    }

    /// Keeps the rest of `frame`, if it is large and there is a slot to hold for it.
    #[inline]
    pub(super) fn first_slice(&mut self, frame: Bytes) -> Bytes {
        if frame.len() <= SLICE || matches!(self, Self::Permit(permit) if !permit.is_counted()) {
            return frame;
        }
        let mut slicing = match mem::replace(self, Self::NOTHING) {
            Self::Permit(_permit) => Box::new(Slicing { _permit, rest: Bytes::new() }),
            Self::Slicing(slicing) => slicing,
        };
        slicing.rest = frame;
        let slice = slicing.cut();
        *self = Self::Slicing(slicing);
        slice
    }

    #[inline]
    pub(super) fn next_slice(&mut self) -> Option<Bytes> {
        match self {
            Self::Slicing(slicing) if !slicing.rest.is_empty() => Some(slicing.cut()),
            _ => None,
        }
    }
}

impl Slicing {
    fn cut(&mut self) -> Bytes {
        if self.rest.len() <= SLICE {
            return mem::take(&mut self.rest);
        }
        let slice = self.rest.split_to(SLICE);
        if self.rest.len() <= COPIED_END && self.rest.len() + SLICE > COPIED_END {
            self.rest = Bytes::copy_from_slice(&self.rest);
        }
        slice
    }
}
