//! The limiters' promises, checked over seeded random histories.

mod bounds;
mod concurrency;
mod history;
mod player;
mod rate;

use std::{env, ops::Range};

use futures_util::FutureExt;

/// The variable `SEEDS` asks for a longer or shorter run.
fn seeds() -> Range<u64> {
    0..env::var("SEEDS").map_or(300, |count| count.parse().expect("SEEDS is a whole number"))
}

/// The result of a call that does not wait.
fn at_once<T>(call: impl Future<Output = T>) -> T {
    call.now_or_never().expect("the call waited")
}
