//! One piece of work for us and for a peer, which can be timed or counted in instructions.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Instant,
};

use tower_weir_benches::table::Target;

/// Does the work once more, and gives the nanoseconds for each operation.
pub type Contender = Box<dyn FnMut() -> f64>;

/// Makes a contender and brings it to its steady state, with nothing [`on_the_clock`]. It is put
/// off until it is needed, so that one side of one row can run alone.
pub type SetUp = Box<dyn FnOnce(Length) -> Contender>;

/// How much a contender does in one call.
#[derive(Clone, Copy)]
pub enum Length {
    /// Enough to even out the machine's noise.
    ForTiming,
    /// Far less, since a count has no noise and callgrind is slow.
    ForCounting,
}

pub struct Contest {
    pub work: String,
    pub ours: SetUp,
    pub peer: &'static str,
    pub theirs: SetUp,
    /// For the time.
    pub target: Target,
}

static OPERATIONS: AtomicUsize = AtomicUsize::new(0);

/// Nanoseconds for each of the `operations` in `work`. Callgrind finds this function by its name,
/// and counts only inside it.
#[inline(never)]
pub fn on_the_clock(operations: usize, work: &mut dyn FnMut()) -> f64 {
    OPERATIONS.fetch_add(operations, Relaxed);
    let started = Instant::now();
    work();
    started.elapsed().as_nanos() as f64 / operations as f64
}

/// How many have been [`on_the_clock`] in this process.
pub fn operations() -> usize {
    OPERATIONS.load(Relaxed)
}
