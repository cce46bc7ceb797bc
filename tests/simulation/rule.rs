//! One limiter's algorithm, and the three quotas that it moves between.

use std::time::Duration;

use tower_weir::Quota;

use crate::Ms;

/// 0, 1 or 2. A higher plan is in no way stricter than a lower one.
pub type Plan = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Bucket,
    Queue(u64),
    PayLater,
    WarmUp(Ms),
    Fixed,
    /// A window opens as the history starts.
    Calendar,
    Sliding,
}

#[derive(Clone, Copy, Debug)]
pub struct Rule {
    pub algorithm: Algorithm,
    pub period: Ms,
    pub counts: [u64; 3],
    pub bursts: [u64; 3],
    pub built_in: Plan,
}

impl Rule {
    /// It has room for everything, so that the other rule alone explains each wait.
    pub const AMPLE: Self = Self {
        algorithm: Algorithm::Bucket,
        period: 1000,
        counts: [1_000_000; 3],
        bursts: [1_000_000; 3],
        built_in: 0,
    };

    /// `epoch` is the Unix time at which the history starts.
    pub fn quota(&self, plan: Plan, epoch: Duration) -> Quota {
        let burst = self.bursts[plan];
        let words = match self.algorithm {
            Algorithm::Bucket => format!("burst={burst}"),
            Algorithm::Queue(queue) => format!("burst={burst} queue={queue}"),
            Algorithm::PayLater => "pay-later".into(),
            Algorithm::WarmUp(period) => format!("warm-up={period}ms"),
            Algorithm::Fixed => "fixed".into(),
            Algorithm::Calendar => {
                let offset = epoch.as_nanos() % Duration::from_millis(self.period).as_nanos();
                format!("calendar offset={offset}ns")
            }
            Algorithm::Sliding => "sliding".into(),
        };
        format!("{}/{}ms {words}", self.counts[plan], self.period).parse().expect("a quota")
    }

    /// Whether it keeps a debt that drains, and not a window.
    pub fn is_meter(&self) -> bool {
        !matches!(self.algorithm, Algorithm::Fixed | Algorithm::Calendar | Algorithm::Sliding)
    }

    /// In tokens a millisecond.
    pub fn rate(&self, plan: Plan) -> f64 {
        self.counts[plan] as f64 / self.period as f64
    }

    /// The most that a meter may owe when a request of `cost` goes, without that request.
    pub fn may_owe(&self, plan: Plan, cost: f64) -> f64 {
        match self.algorithm {
            Algorithm::PayLater => self.rate(plan) * 1000.0,
            Algorithm::WarmUp(_) => 0.0,
            _ => self.bursts[plan] as f64 - cost,
        }
    }

    /// How long the last in the quota's own queue waits.
    pub fn queue_time(&self, plan: Plan) -> Option<f64> {
        let Algorithm::Queue(queue) = self.algorithm else { return None };
        Some(queue as f64 / self.rate(plan))
    }
}

/// The plans that may apply at some time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Plans(u8);

impl Plans {
    pub const ALL: Self = Self(0b111);

    pub fn only(plan: Plan) -> Self {
        Self(1 << plan)
    }

    pub fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn below(self, plan: Plan) -> Self {
        Self(self.0 & ((1 << plan) - 1))
    }

    pub fn lowest(self) -> Option<Plan> {
        (self.0 > 0).then(|| self.0.trailing_zeros() as Plan)
    }

    pub fn highest(self) -> Option<Plan> {
        self.0.checked_ilog2().map(|plan| plan as Plan)
    }

    pub fn is_certain(self) -> bool {
        self.0.count_ones() == 1
    }
}
