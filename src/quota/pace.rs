/// A rate in lowest terms: `tokens` every `nanos` nanoseconds.
///
/// Amounts are counted in *parts*. A token is `nanos` parts and each nanosecond is worth `tokens`
/// parts, so both are whole numbers and no fraction is ever lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Pace {
    pub(crate) tokens: u64,
    pub(crate) nanos: u64,
}

impl Pace {
    #[inline]
    pub(crate) fn new(count: u64, period: u64) -> Self {
        let common = gcd(period, count);
        Self { tokens: count / common, nanos: period / common }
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

#[inline]
pub(super) fn gcd(mut a: u64, mut b: u64) -> u64 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}
