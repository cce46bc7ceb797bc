//! What the benchmarks share. `scripts/bench` runs them, and `docs/performance.md` has the method.

pub mod client;
pub mod services;
pub mod table;

use std::{
    num::NonZeroU32,
    pin::pin,
    task::{Context, Poll, Waker},
};

use tower_weir::{Quota, Rate};

/// Admits everything that a benchmark can send, and refills so slowly that no key goes idle.
pub fn roomy_quota() -> Quota {
    Rate::per_minute(1).burst(ROOMY_BURST.get().into())
}

/// A quota that admits everything, for each algorithm whose state fits in a row of the table.
pub fn roomy_quotas() -> [(&'static str, Quota); 4] {
    let daily = Rate::per_day(ROOMY_BURST.get().into());
    [
        ("bucket", roomy_quota()),
        // It saves up one second whatever the period, so its keys do go idle.
        ("pay-later", Rate::per_second(10_000).pay_later()),
        ("fixed", daily.fixed_window()),
        ("calendar", daily.calendar_window()),
    ]
}

/// [`roomy_quota`] for governor.
pub fn roomy_governor_quota() -> governor::Quota {
    governor::Quota::per_minute(NonZeroU32::MIN).allow_burst(ROOMY_BURST)
}

/// Two hundred years of tokens, which is about as many as governor's clock can count.
pub const ROOMY_BURST: NonZeroU32 = NonZeroU32::new(100_000_000).unwrap();

/// A text key of twelve bytes.
pub fn user(number: usize) -> String {
    format!("user-{number:07}")
}

/// Polls a future that never has to wait.
#[inline(always)]
pub fn at_once<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => value,
        Poll::Pending => panic!("the future had to wait"),
    }
}
