//! The least token bucket that admits all of one client's requests.
//!
//! `N` a period admits them if no stretch of any length has more than `N + N × length ÷ period`. Take each
//! request as a point: its time, and how many came before it. For the stretches that end now, `N ÷ period` is
//! then the steepest line from an earlier point to the count so far, a period from now. That line touches the
//! points' lower convex hull, so the others need not be kept.

use crate::log::SECOND;

pub const PERIODS: [(&str, u64); 4] =
    [("s", SECOND), ("min", 60 * SECOND), ("h", 3_600 * SECOND), ("day", 86_400 * SECOND)];

#[derive(Clone, Copy)]
struct Point {
    time: u64,
    before: u64,
}

#[derive(Default)]
pub struct Peaks {
    hull: Vec<Point>,
    requests: u64,
    /// For each of the periods.
    pub least: [u64; PERIODS.len()],
}

/// Whether `middle` is under the line from `from` to `to`.
fn is_under(from: Point, middle: Point, to: Point) -> bool {
    let rise_by_run = |high: Point, far: Point| {
        u128::from(high.before - from.before) * u128::from(far.time - from.time)
    };
    rise_by_run(middle, to) < rise_by_run(to, middle)
}

impl Peaks {
    /// Times never go back.
    pub fn note(&mut self, time: u64) {
        let point = Point { time, before: self.requests };
        self.requests += 1;
        if self.hull.last().is_none_or(|last| last.time < time) {
            while matches!(self.hull[..], [.., from, middle] if !is_under(from, middle, point)) {
                self.hull.pop();
            }
            self.hull.push(point);
        }
        for ((_, period), least) in PERIODS.iter().zip(&mut self.least) {
            let end = Point { time: time + period, before: self.requests };
            let start = touching(&self.hull, end);
            let (requests, length) =
                (u128::from(end.before - start.before), u128::from(end.time - start.time));
            // Most requests raise nothing, and are spared the division.
            if requests * u128::from(*period) > u128::from(*least) * length {
                *least = (requests * u128::from(*period)).div_ceil(length) as u64;
            }
        }
    }
}

/// The point from which the line to `end` is steepest.
fn touching(hull: &[Point], end: Point) -> Point {
    let (mut first, mut last) = (0, hull.len() - 1);
    while first < last {
        let middle = first.midpoint(last);
        match is_under(hull[middle], hull[middle + 1], end) {
            true => first = middle + 1,
            false => last = middle,
        }
    }
    hull[first]
}
