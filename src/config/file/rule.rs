//! One rule, as its file has it.

use std::{fmt, time::Duration};

use crate::{
    clock::nanos,
    config::{
        keys::{KeySource, Plans},
        matching::Scope,
    },
    layer::selector::MissingKey,
    limiter::OnFailure,
    quota::{Quota, Span},
};

/// One rule of a [`LimitsFile`](super::LimitsFile). It prints as its settings, on one line.
#[derive(Clone)]
pub struct FileRule {
    pub(in crate::config) name: String,
    pub(in crate::config) scope: Scope,
    pub(in crate::config) key: Vec<KeySource>,
    pub(in crate::config) missing: MissingKey,
    pub(in crate::config) limit: Limit,
    pub(in crate::config) wait: Option<Duration>,
    pub(in crate::config) is_dry_run: bool,
    pub(in crate::config) is_shared: bool,
    pub(in crate::config) on_failure: OnFailure,
}

#[derive(Clone)]
pub(in crate::config) enum Limit {
    Rate(RateLimit),
    Slots(SlotLimit),
}

#[derive(Clone)]
pub(in crate::config) struct RateLimit {
    pub(in crate::config) quota: Quota,
    pub(in crate::config) plans: Option<Plans<Quota>>,
    pub(in crate::config) lockout: Option<(Duration, Duration)>,
    pub(in crate::config) fetches_ahead: bool,
}

#[derive(Clone)]
pub(in crate::config) struct SlotLimit {
    /// `None` if it is adaptive.
    pub(in crate::config) slots: Option<usize>,
    pub(in crate::config) plans: Option<Plans<usize>>,
}

impl FileRule {
    /// Its name, which is also its limiter's.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its quota, or `None` if it is a rule of slots.
    pub fn quota(&self) -> Option<Quota> {
        if let Limit::Rate(rate) = &self.limit { Some(rate.quota) } else { None }
    }

    /// Whether it counts in Redis.
    pub fn is_shared(&self) -> bool {
        self.is_shared
    }

    pub(in crate::config) fn is_adaptive(&self) -> bool {
        matches!(self.limit, Limit::Slots(SlotLimit { slots: None, .. }))
    }

    /// Whether the counts of an `earlier` rule of this name mean the same under this one.
    pub(in crate::config) fn counts_like(&self, earlier: &Self) -> bool {
        let kind = |rule: &Self| (rule.quota().is_some(), rule.is_adaptive(), rule.is_shared);
        kind(self) == kind(earlier) && self.key == earlier.key
    }
}

/// One value, or a list of several.
fn quoted_list<T: ToString>(values: &[T]) -> Option<String> {
    match &Vec::from_iter(values.iter().map(T::to_string))[..] {
        [] => None,
        [only] => Some(format!("{only:?}")),
        several => Some(format!("{several:?}")),
    }
}

fn of_plans<T: Copy>(plans: Option<&Plans<T>>, show: fn(T) -> String) -> [Option<String>; 2] {
    let Some(plans) = plans else { return [None, None] };
    let mut each =
        Vec::from_iter(plans.iter().map(|(plan, it)| format!("\"{plan}\" = {}", show(it))));
    each.sort();
    [quoted_list(&[&plans.by]), Some(format!("{{ {} }}", each.join(", ")))]
}

/// Rules that print alike are alike, which is how a reload finds those that have changed.
impl fmt::Display for FileRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scope, span) = (&self.scope, |time| Span(nanos(time)));
        let flag = |is_on: bool| is_on.then(|| "true".to_owned());
        let choice = |choice: &dyn fmt::Debug| format!("\"{choice:?}\"").to_ascii_lowercase();
        let (limit, [by, quotas], rate) = match &self.limit {
            Limit::Rate(rate) => {
                let show = |quota| format!("\"{quota}\"");
                (("quota", Some(show(rate.quota))), of_plans(rate.plans.as_ref(), show), Some(rate))
            }
            Limit::Slots(SlotLimit { slots, plans }) => {
                let limit = slots.map_or("\"adaptive\"".into(), |slots| slots.to_string());
                (("slots", Some(limit)), of_plans(plans.as_ref(), |slots| slots.to_string()), None)
            }
        };
        let lockout = rate.and_then(|rate| rate.lockout);
        let settings = [
            ("path", quoted_list(&scope.paths)),
            ("except", quoted_list(&scope.except)),
            ("method", quoted_list(&scope.methods)),
            ("address", quoted_list(&scope.addresses)),
            ("key", quoted_list(&self.key)),
            ("missing", (self.missing != MissingKey::default()).then(|| choice(&self.missing))),
            limit,
            ("by", by),
            ("quotas", quotas),
            ("wait", self.wait.and_then(|wait| quoted_list(&[span(wait)]))),
            (
                "lockout",
                lockout.and_then(|(first, longest)| quoted_list(&[first, longest].map(span))),
            ),
            ("dry_run", flag(self.is_dry_run)),
            ("shared", flag(self.is_shared)),
            (
                "on_failure",
                (self.on_failure != OnFailure::default()).then(|| choice(&self.on_failure)),
            ),
            ("fetch_ahead", flag(rate.is_some_and(|rate| rate.fetches_ahead))),
        ];
        let given =
            settings.into_iter().filter_map(|(name, value)| Some(format!("{name} = {}", value?)));
        f.write_str(&Vec::from_iter(given).join(", "))
    }
}

impl fmt::Debug for FileRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} = {{ {self} }}", self.name)
    }
}
