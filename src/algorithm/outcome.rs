//! What a step gives back.

use std::{num::NonZeroU64, time::Duration};

use super::{bar::Barred, budget::Budget, ledger::Mark};
use crate::{
    clock::{Now, nanos},
    quota::{Family, Pace, Quota},
};

/// What a step decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Go after this wait, which is often zero. The cost is charged.
    Go(Duration),
    /// Refused, and nothing is charged. The request would go after this long.
    NotYet(Duration),
    /// Refused for good: the quota is zero, or can never hold the cost.
    Never,
}

impl Verdict {
    pub(crate) const AT_ONCE: Self = Self::Go(Duration::ZERO);

    /// In nanoseconds.
    pub(crate) fn wait(self) -> u64 {
        match self {
            Self::Go(wait) | Self::NotYet(wait) => nanos(wait),
            Self::Never => u64::MAX,
        }
    }
}

/// A backend's answer to a [`RateRequest`](crate::backend::RateRequest), made by its `apply`.
#[derive(Clone, Copy, Debug)]
// It was released so, and may not be taken back.
#[repr(C)]
pub struct Outcome {
    pub(crate) verdict: Verdict,
    /// There if it was wanted, if the quota is zero, if the backend holds the quota, and in a remote
    /// backend's answer to a request. It takes no account of `barred`.
    pub(crate) budget: Option<Budget>,
    /// There after a charge, if it was [wanted](super::Wants).
    pub(crate) receipt: Option<Receipt>,
    /// The backend holds a quota for this very key, and used it.
    pub(crate) quota_is_stored: bool,
    /// It tells nothing of the count that another reply does not: it is repeated, or one of several
    /// that were decided together.
    pub(crate) is_old_news: bool,
    pub(crate) answered_by: AnsweredBy,
    pub(crate) barred: Barred,
    /// For how many more nanoseconds the stored quota holds, if it is a temporary one.
    pub(crate) temporary_for: Option<NonZeroU64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AnsweredBy {
    Backend,
    /// The table that stands in for a backend which is down.
    Fallback,
    /// Nobody yet: it is an increase in the key's backlog.
    Backlog,
    /// The failure policy, which counts nothing.
    Nobody,
}

impl Outcome {
    pub(crate) const PASSED: Self = Self::bare(Verdict::AT_ONCE);

    #[inline]
    pub(crate) const fn bare(verdict: Verdict) -> Self {
        Self {
            verdict,
            receipt: None,
            budget: None,
            quota_is_stored: false,
            is_old_news: false,
            answered_by: AnsweredBy::Backend,
            barred: Barred::NOT,
            temporary_for: None,
        }
    }

    pub(crate) fn closed(quota: Quota) -> Self {
        let budget = Budget { quota, remaining: 0, retry_after: 0, reset_after: 0 };
        Self { budget: Some(budget), ..Self::bare(Verdict::Never) }
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.budget.is_some_and(|budget| budget.quota.is_closed())
    }

    /// Makes the answer of a key's count that of a key which is `barred`. The count was asked as of
    /// `later` nanoseconds from now, or if that is zero, charged nothing.
    pub(crate) fn overrule(&mut self, barred: Barred, later: u64, is_request: bool) {
        let from_now = |wait: Duration| (wait + Duration::from_nanos(later)).min(Quota::MAX_PERIOD);
        self.barred = barred;
        self.verdict = match self.verdict {
            verdict if !is_request || !barred.is_any() => verdict,
            Verdict::Go(wait) if later > 0 => Verdict::Go(from_now(wait)),
            Verdict::Go(wait) | Verdict::NotYet(wait) => {
                Verdict::NotYet(from_now(wait).max(barred.lasts()))
            }
            Verdict::Never => Verdict::Never,
        };
        // It does not tell of the present.
        self.budget.take_if(|budget| later > 0 && !budget.quota.is_closed());
    }

    /// Makes a count's answer that for a request behind waiters whom the count does not know of. The
    /// `line` says when its turn would come.
    #[cold]
    pub(crate) fn put_behind(&mut self, line: Verdict) {
        let own = if self.verdict == Verdict::Never { 0 } else { self.verdict.wait() };
        let wait = own.max(line.wait());
        self.verdict = match (self.verdict, line) {
            (Verdict::Never, _) if self.is_closed() => Verdict::Never,
            (Verdict::Go(_), Verdict::Go(_)) => Verdict::Go(Duration::from_nanos(wait)),
            _ => Verdict::NotYet(Duration::from_nanos(wait)),
        };
        if let Some(budget) = &mut self.budget {
            let reset_after = budget.reset_after.saturating_add(wait - own);
            *budget = Budget { remaining: 0, retry_after: wait, reset_after, ..*budget };
        }
    }

    /// Makes the offer of a later turn tell of the time `age` nanoseconds on. It stays a wait, since
    /// nothing is booked.
    pub(crate) fn age_offer(&mut self, age: u64) {
        if matches!(self.verdict, Verdict::Go(wait) if !wait.is_zero()) {
            let wait = self.verdict.wait().saturating_sub(age).max(1);
            self.verdict = Verdict::Go(Duration::from_nanos(wait));
            self.budget = self.budget.map(|budget| budget.later_by(age));
        }
    }

    /// The budget as the key's client finds it.
    pub(crate) fn usable_budget(&self) -> Option<Budget> {
        let (budget, lasts) = (self.budget?, nanos(self.barred.lasts()));
        Some(Budget {
            remaining: if lasts > 0 { 0 } else { budget.remaining },
            retry_after: budget.retry_after.max(lasts),
            reset_after: budget.reset_after.max(lasts),
            ..budget
        })
    }

    /// When a turn that is ahead was booked, on the backend's clock.
    pub(crate) fn booked_at(&self) -> Option<u64> {
        let (receipt, wait) = (self.receipt?, self.verdict.wait());
        let marks_turn = !receipt.family.is_meter();
        let is_ahead = matches!(self.verdict, Verdict::Go(_)) && wait > 0 && !self.barred.is_any();
        is_ahead.then(|| receipt.mark.at.saturating_sub(if marks_turn { wait } else { 0 }))
    }

    /// What was decided.
    pub fn verdict(&self) -> Verdict {
        self.verdict
    }
}

/// What it takes to refund a charge. It is void under another algorithm or pace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Receipt {
    pub(crate) mark: Mark,
    pub(crate) family: Family,
    pub(crate) pace: Pace,
    /// How much of the charge is to stand.
    pub(crate) kept: u64,
}

impl Receipt {
    #[inline]
    pub(crate) fn new(quota: &Quota, mark: Mark) -> Self {
        Self { mark, family: quota.algorithm.family(), pace: quota.pace, kept: 0 }
    }

    /// For a charge that takes in `cost` of an earlier one.
    pub(crate) fn with_earlier(self, cost: u64) -> Self {
        let owed = self.mark.owed.saturating_sub(self.pace.parts(cost));
        Self { mark: Mark { owed, ..self.mark }, ..self }
    }

    /// For the part of a charge that comes after its first `tokens`.
    pub(crate) fn past(self, tokens: u64) -> Self {
        let before = if self.family.is_meter() { self.pace.parts(tokens) } else { 0 };
        Self { mark: Mark { owed: self.mark.owed + before, ..self.mark }, ..self }
    }

    /// How much a charge of `cost` added to a request's shortfall at `time`.
    pub(super) fn weight_at(&self, time: u64, cost: u64, quota: &Quota) -> u64 {
        let (Mark { at, owed, .. }, pace) = (self.mark, self.pace);
        let Some(age) = time.checked_sub(at) else { return 0 };
        match self.family {
            Family::Bucket | Family::PayLater | Family::WarmUp => {
                let left = pace.time_to_drain(owed + pace.parts(cost)).saturating_sub(age);
                left.min(pace.time_to_drain(pace.parts(cost)))
            }
            _ if time < quota.algorithm.anchor().end_of(at, quota.rate.period) => cost,
            _ => 0,
        }
    }

    /// How much of a refund of `cost` has not grown back or expired by `now`.
    pub(crate) fn still_counts(&self, cost: u64, quota: &Quota, now: Now) -> u64 {
        let (Mark { at, owed, .. }, pace, anchor) =
            (self.mark, self.pace, quota.algorithm.anchor());
        let time = if anchor.is_on_calendar() { now.wall } else { now.steady };
        if !self.family.is_meter() {
            return if time < anchor.end_of(at, quota.rate.period) { cost } else { 0 };
        }
        let owed = owed + pace.parts(cost) + pace.parts(self.kept);
        let left = owed.saturating_sub(pace.drained_in(time.saturating_sub(at)));
        pace.whole_tokens(left.min(pace.parts(cost)) + pace.parts(1) - 1)
    }

    pub(super) fn holds_under(&self, quota: &Quota) -> bool {
        (self.family, self.pace) == (quota.algorithm.family(), quota.pace)
    }
}
