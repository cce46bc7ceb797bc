//! A decision in each way of setting a limiter up, as a share of governor's time.

use std::{hint::black_box, num::NonZeroU32, time::Duration};

use tower_weir::{Quota, Rate, RateLimiter};
use tower_weir_benches::{
    at_once, roomy_governor_quota, roomy_quota, roomy_quotas,
    table::{Target, interleave, row},
    user,
};

use crate::contest::{Contest, Length, SetUp, on_the_clock};

const KEYS: usize = 10_000;
const ROUNDS: usize = 21;

/// Keys in random order.
struct Arrivals {
    /// Off the clock, these bring the table back into the cache, which the other contender has had.
    warm_up: Vec<String>,
    timed: Vec<String>,
}

/// One list for each call site. Each key has been admitted once before.
fn arrivals(length: Length, admits: impl Fn(&String) -> bool) -> [Arrivals; 2] {
    let keys: Vec<_> = (0..KEYS).map(user).collect();
    assert!(keys.iter().all(admits));
    let (warm_up, timed) = match length {
        Length::ForTiming => (3 * KEYS, 10 * KEYS),
        Length::ForCounting => (KEYS, KEYS),
    };
    let mut rng = fastrand::Rng::with_seed(0);
    let mut draw = |count| (0..count).map(|_| keys[rng.usize(..KEYS)].clone()).collect();
    [(); 2].map(|()| Arrivals { warm_up: draw(warm_up), timed: draw(timed) })
}

/// Each `PLACE` is a call site of its own. A program has several, and a compiler inlines a
/// function that has only one.
#[inline(never)]
fn nanos_each<const PLACE: usize>(
    arrivals: &Arrivals,
    admits: impl Fn(&String) -> bool,
    expected: bool,
) -> f64 {
    let decide = |keys: &[String]| {
        assert!(keys.iter().all(|key| admits(black_box(key)) == expected), "at place {PLACE}");
    };
    decide(&arrivals.warm_up);
    on_the_clock(arrivals.timed.len(), &mut || decide(&arrivals.timed))
}

fn ours(limiter: RateLimiter, passes: bool) -> SetUp {
    Box::new(move |length| {
        let [early, late] = arrivals(length, |key| at_once(limiter.try_acquire(key)).is_ok());
        Box::new(move || {
            let one = |key: &String| at_once(limiter.try_acquire(key)).is_ok();
            let other = |key: &String| at_once(limiter.try_acquire(key)).is_ok();
            nanos_each::<0>(&early, one, passes).midpoint(nanos_each::<1>(&late, other, passes))
        })
    })
}

fn theirs(quota: governor::Quota, passes: bool) -> SetUp {
    Box::new(move |length| {
        let limiter = governor::RateLimiter::keyed(quota);
        let [early, late] = arrivals(length, |key| limiter.check_key(key).is_ok());
        Box::new(move || {
            let one = |key: &String| limiter.check_key(key).is_ok();
            let other = |key: &String| limiter.check_key(key).is_ok();
            nanos_each::<0>(&early, one, passes).midpoint(nanos_each::<1>(&late, other, passes))
        })
    })
}

fn limiter(quota: impl Into<Quota>) -> RateLimiter {
    RateLimiter::new("bench", quota)
}

/// Governor has one algorithm and one quota, so it does the same work in every row.
fn admitted(set_up: &str, limiter: RateLimiter, most: f64) -> Contest {
    Contest {
        work: format!("a decision, {set_up}"),
        ours: ours(limiter, true),
        peer: "governor",
        theirs: theirs(roomy_governor_quota(), true),
        target: Target::AtMost(most),
    }
}

fn refused(algorithm: &str, one_a_day: Quota) -> Contest {
    Contest {
        work: format!("a refused decision, {algorithm}"),
        ours: ours(limiter(one_a_day), false),
        peer: "governor",
        theirs: theirs(governor::Quota::per_hour(NonZeroU32::MIN), false),
        target: Target::AtMost(1.0),
    }
}

fn sliding(set_up: &str, period: Duration) -> Contest {
    let quota = Rate::new(1_000_000, period).sliding_window();
    admitted(&format!("sliding, {set_up}"), limiter(quota), 1.5)
}

/// Those whose work is the same at any speed, so that it can be counted under callgrind.
pub fn contests() -> Vec<Contest> {
    let mut contests = Vec::new();
    for (name, quota) in roomy_quotas() {
        let most = if quota == roomy_quota() { 0.67 } else { 0.7 };
        contests.push(admitted(name, limiter(quota), most));

        let with_exception = limiter(quota);
        at_once(with_exception.set_quota_for("vip", Rate::per_second(9))).expect("it is local");
        let set_up = format!("{name}, another key has its own quota");
        contests.push(admitted(&set_up, with_exception, 0.7));

        let changed = limiter(Rate::per_second(9));
        at_once(changed.set_quota(quota)).expect("it is local");
        contests.push(admitted(&format!("{name}, after `set_quota`"), changed, 0.7));
    }
    // It never bursts, so only a rate this high admits a key twice in a row.
    let warm_up = Rate::per_second(1_000_000_000).warm_up(Duration::from_secs(1));
    contests.extend([
        admitted("warm-up", limiter(warm_up), 1.5),
        sliding("a grant or two in each log", Duration::from_micros(10)),
        refused("bucket", Rate::per_day(1).into()),
        refused("fixed", Rate::per_day(1).fixed_window()),
    ]);
    contests
}

pub fn run() {
    let long_logs = [
        sliding("10 ms of grants in each log", Duration::from_millis(10)),
        sliding("as logs fill the table", Duration::from_secs(3_600)),
    ];
    for Contest { work, ours, peer, theirs, target } in contests().into_iter().chain(long_logs) {
        let [ours, theirs] =
            interleave(ROUNDS, [&mut ours(Length::ForTiming), &mut theirs(Length::ForTiming)]);
        row(&work, "ns", &ours, peer, &theirs, target);
    }
}
