//! Wherever a layer or a rule takes a limiter, a bare quota or count stands for a new local one.

use crate::{
    limiter::{concurrency::ConcurrencyLimiter, rate::RateLimiter},
    quota::{Quota, Rate},
};

/// A [`RateLimiter`], or a [`Rate`] or [`Quota`] that stands for a new one in this process. The new
/// one is named by its place in the layer: `rule-1`, `rule-2` and so on.
pub trait IntoRateLimiter: sealed::Sealed<RateLimiter, Quota> {}

/// A [`ConcurrencyLimiter`], or a count that stands for a new one in this process, named
/// `concurrency`.
pub trait IntoConcurrencyLimiter: sealed::Sealed<ConcurrencyLimiter, usize> {}

pub(super) mod sealed {
    #[derive(Debug)]
    pub enum Given<Limiter, Bare> {
        Limiter(Limiter),
        Bare(Bare),
    }

    pub trait Sealed<Limiter, Bare> {
        fn given(self) -> Given<Limiter, Bare>;
    }
}

macro_rules! stands_for {
    ($public:ident<$limiter:ty, $bare:ty>: $($source:ty => $variant:ident($convert:expr)),+) => {$(
        impl $public for $source {}

        impl sealed::Sealed<$limiter, $bare> for $source {
            fn given(self) -> sealed::Given<$limiter, $bare> {
                sealed::Given::$variant($convert(self))
            }
        }
    )+};
}

stands_for!(IntoRateLimiter<RateLimiter, Quota>:
    RateLimiter => Limiter(RateLimiter::from),
    &RateLimiter => Limiter(RateLimiter::clone),
    Quota => Bare(Quota::from),
    Rate => Bare(Quota::from)
);

stands_for!(IntoConcurrencyLimiter<ConcurrencyLimiter, usize>:
    ConcurrencyLimiter => Limiter(ConcurrencyLimiter::from),
    &ConcurrencyLimiter => Limiter(ConcurrencyLimiter::clone),
    usize => Bare(usize::from)
);
