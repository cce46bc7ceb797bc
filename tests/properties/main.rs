//! The limiters' promises, checked over seeded random histories.

/// `assert!` that returns its failure, so that the history can be cut down.
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err(format!($($message)+));
        }
    };
}

mod blocks;
mod bounds;
mod concurrency;
mod edges;
mod history;
mod player;
mod ranking;
mod rate;
mod rules;
mod settling;
mod state;

use std::{env, ops::Range, time::Duration};

use futures_util::FutureExt;

const NANOSECOND: Duration = Duration::from_nanos(1);

/// The variable `SEEDS` asks for a longer or shorter run.
fn seeds() -> Range<u64> {
    0..env::var("SEEDS").map_or(300, |count| count.parse().expect("SEEDS is a whole number"))
}

/// The result of a call that does not wait.
fn at_once<T>(call: impl Future<Output = T>) -> T {
    call.now_or_never().expect("the call waited")
}
