//! A decision in each way of setting a limiter up, as a share of governor's time.

use std::{hint::black_box, num::NonZeroU32, time::Duration, time::Instant};

use tower_weir::{Quota, Rate, RateLimiter};
use tower_weir_benches::{
    at_once, roomy_governor_quota, roomy_quota, roomy_quotas,
    table::{Target, interleave, row},
    user,
};

const KEYS: usize = 10_000;
const DECISIONS: usize = 260_000;
const ROUNDS: usize = 21;

/// Each `PLACE` is a call site of its own. A program has several, and a compiler inlines a
/// function that has only one.
#[inline(never)]
fn nanos_each<const PLACE: usize>(
    keys: &[String],
    admits: impl Fn(&String) -> bool,
    expected: bool,
) -> f64 {
    let decide = |keys: &[String]| {
        assert!(keys.iter().all(|key| admits(black_box(key)) == expected), "at place {PLACE}");
    };
    // Off the clock, the table comes back into the cache, which the other contender has had.
    let (warm_up, timed) = keys.split_at(3 * KEYS);
    decide(warm_up);
    let started = Instant::now();
    decide(timed);
    started.elapsed().as_nanos() as f64 / timed.len() as f64
}

/// Governor has one algorithm and one quota, so it does the same work in every row.
fn compare(work: &str, ours: &RateLimiter, theirs: governor::Quota, passes: bool, most: f64) {
    let theirs = governor::RateLimiter::keyed(theirs);
    for key in (0..KEYS).map(user) {
        assert!(at_once(ours.try_acquire(&key)).is_ok() && theirs.check_key(&key).is_ok());
    }
    let mut rng = fastrand::Rng::with_seed(0);
    let arrivals: Vec<_> = (0..DECISIONS).map(|_| user(rng.usize(..KEYS))).collect();
    let (early, late) = arrivals.split_at(DECISIONS / 2);
    let [ours, theirs] = interleave(
        ROUNDS,
        [
            &mut || {
                let one = |key: &String| at_once(ours.try_acquire(key)).is_ok();
                let other = |key: &String| at_once(ours.try_acquire(key)).is_ok();
                nanos_each::<0>(early, one, passes).midpoint(nanos_each::<1>(late, other, passes))
            },
            &mut || {
                let one = |key: &String| theirs.check_key(key).is_ok();
                let other = |key: &String| theirs.check_key(key).is_ok();
                nanos_each::<0>(early, one, passes).midpoint(nanos_each::<1>(late, other, passes))
            },
        ],
    );
    row(work, "ns", &ours, "governor", &theirs, Target::AtMost(most));
}

pub fn run() {
    let limiter = |quota: Quota| RateLimiter::new("bench", quota);
    let admitted = |work: &str, ours: RateLimiter, most| {
        compare(&format!("a decision, {work}"), &ours, roomy_governor_quota(), true, most);
    };
    for (name, quota) in roomy_quotas() {
        admitted(name, limiter(quota), if quota == roomy_quota() { 0.67 } else { 0.8 });

        let with_exception = limiter(quota);
        at_once(with_exception.set_quota_for("vip", Rate::per_second(9))).expect("it is local");
        admitted(&format!("{name}, another key has its own quota"), with_exception, 0.8);

        let changed = limiter(Rate::per_second(9).into());
        at_once(changed.set_quota(quota)).expect("it is local");
        admitted(&format!("{name}, after `set_quota`"), changed, 0.8);
    }

    let sliding = |period| limiter(Rate::new(1_000_000, period).sliding_window());
    admitted("sliding, a grant or two in each log", sliding(Duration::from_micros(10)), 1.5);
    admitted("sliding, 10 ms of grants in each log", sliding(Duration::from_millis(10)), 1.5);
    admitted("sliding, as logs fill the table", sliding(Duration::from_secs(3_600)), 1.5);
    // It never bursts, so only a rate this high admits a key twice in a row.
    let warm_up = Rate::per_second(1_000_000_000).warm_up(Duration::from_secs(1));
    admitted("warm-up", limiter(warm_up), 1.5);

    let one_a_day = Rate::per_day(1);
    for (name, quota) in [("bucket", one_a_day.into()), ("fixed", one_a_day.fixed_window())] {
        let theirs = governor::Quota::per_hour(NonZeroU32::MIN);
        compare(&format!("a refused decision, {name}"), &limiter(quota), theirs, false, 1.0);
    }
}
