use std::num::NonZeroU64;

/// A rate in lowest terms: `tokens` every `nanos` nanoseconds.
///
/// Amounts are counted in *parts*. A token is `nanos` parts and each nanosecond is worth `tokens`
/// parts, so both are whole numbers and no fraction is ever lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Pace {
    pub(crate) tokens: u64,
    pub(crate) nanos: u64,
    /// Both numbers in one word, where they fit, which keeps a key's state small.
    pub(crate) packed: Option<NonZeroU64>,
}

/// The low bits of a packed pace say how many of the rest belong to `tokens`.
const WIDTH_BITS: u32 = 6;

impl Pace {
    pub(crate) fn new(count: u64, period: u64) -> Self {
        let common = gcd(count, period);
        let (tokens, nanos) = (count / common, period / common);
        let width = u64::BITS - tokens.leading_zeros();
        let packed = (nanos.leading_zeros() >= width + WIDTH_BITS)
            .then(|| (nanos << width | tokens) << WIDTH_BITS | u64::from(width))
            .and_then(NonZeroU64::new);
        Self { tokens, nanos, packed }
    }

    pub(crate) fn unpack(packed: NonZeroU64) -> Self {
        let width = packed.get() & ((1 << WIDTH_BITS) - 1);
        let both = packed.get() >> WIDTH_BITS;
        Self { tokens: both & ((1 << width) - 1), nanos: both >> width, packed: Some(packed) }
    }

    #[inline]
    pub(crate) fn parts(&self, tokens: u64) -> u128 {
        u128::from(tokens) * u128::from(self.nanos)
    }

    #[inline]
    pub(crate) fn drained_in(&self, nanos: u64) -> u128 {
        u128::from(nanos) * u128::from(self.tokens)
    }

    #[inline]
    pub(crate) fn whole_tokens(&self, parts: u128) -> u64 {
        match u64::try_from(parts) {
            Ok(parts) => parts / self.nanos,
            Err(_) => (parts / u128::from(self.nanos)) as u64,
        }
    }

    /// Rounded up: a client that comes back a moment early is refused again.
    #[inline]
    pub(crate) fn time_to_drain(&self, parts: u128) -> u64 {
        match u64::try_from(parts) {
            Ok(0) => 0,
            Ok(parts) => parts.div_ceil(self.tokens),
            Err(_) => parts.div_ceil(self.tokens.into()).try_into().unwrap_or(u64::MAX),
        }
    }
}

pub(super) fn gcd(mut a: u64, mut b: u64) -> u64 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}
