//! The algorithms: pure steps with no clock, lock or I/O in them.
//!
//! `backend/redis/scripts` holds the same steps in Lua, and a seeded test holds the two equal.

mod bucket;
mod budget;
mod encoding;
mod meter;
mod pay_later;
mod sliding;
mod state;
mod step;
mod warm_up;
mod window;

pub(crate) use bucket::Owed;
pub use budget::Budget;
pub use state::State;
pub(crate) use step::{Details, Issuer, Op, Patience, Receipt, Step};
pub use step::{Outcome, Verdict};

use crate::quota::{MAX_NANOS, Quota};

/// The most that a key can owe, booked turns included. Sums of it stay exact in Lua's doubles.
const MAX_OWED: u64 = 4_000_000_000_000_000;

/// One key's state under one quota, brought up to date. Times are nanoseconds, and waits count
/// from the moment of opening. Nothing reaches the [`State`] until it is charged or saved.
trait Ledger<'a>: Sized {
    /// When `state` was last saved, or 0 if that was by another algorithm.
    fn written_at(state: &State) -> u64;

    /// A state of another algorithm, or one that no longer matters, opens as a new key.
    fn open(quota: &'a Quota, state: &'a mut State, now: u64) -> Self;

    /// Whether the state was written at another rate, and had to be converted.
    fn was_converted(&self) -> bool;

    /// The shortest wait that `cost` could ever have, or `None` if it never fits.
    fn least_wait(&self, cost: u64) -> Option<u64>;

    fn wait(&self, cost: u64) -> u64;

    /// Whether a turn for `cost` may be booked ahead.
    fn has_room_to_wait(&self, cost: u64) -> bool;

    /// Books `cost` for the turn that is `wait` away, and saves.
    fn charge(&mut self, cost: u64, wait: u64) -> Receipt;

    /// Charges `cost` whether or not it fits, and saves.
    fn overdraw(&mut self, cost: u64) {
        self.charge(cost, 0);
    }

    /// Takes a charge back and saves, unless that would let a turn be booked twice.
    fn refund(&mut self, cost: u64, receipt: &Receipt);

    /// How many requests of cost 1 would go without waiting.
    fn remaining(&self) -> u64;

    /// How long until nothing is owed.
    fn reset_after(&self) -> u64;

    fn save(&mut self);

    #[inline]
    fn budget(&self, quota: &Quota, lag: u64) -> Budget {
        let remaining = self.remaining();
        let retry_after = if remaining > 0 { 0 } else { from_now(self.wait(1), lag) };
        Budget {
            quota: *quota,
            remaining,
            retry_after,
            reset_after: from_now(self.reset_after(), lag),
        }
    }
}

/// A wait as the caller sees it, where the key's time is `lag` ahead of the clock.
#[inline]
fn from_now(wait: u64, lag: u64) -> u64 {
    if wait == 0 { 0 } else { wait.saturating_add(lag).min(MAX_NANOS) }
}
