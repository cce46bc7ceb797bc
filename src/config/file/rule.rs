//! One rule, as its file has it.

use std::{fmt, time::Duration};

use crate::{
    clock::nanos,
    config::{
        keys::{KeySource, Origin, Plans},
        matching::Scope,
    },
    error::Error,
    key::Key,
    layer::selector::MissingKey,
    limiter::{
        OnFailure,
        concurrency::{ConcurrencyLimiter, ConcurrencyLimiterBuilder},
        rate::{RateLimiter, RateLimiterBuilder},
    },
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

    /// Whether it only counts and reports.
    pub fn is_dry_run(&self) -> bool {
        self.is_dry_run
    }

    /// The plans that its `quotas` name, in the order of the alphabet.
    pub fn plans(&self) -> Vec<String> {
        match &self.limit {
            Limit::Rate(rate) => rate.plans.as_ref().map(Plans::names),
            Limit::Slots(slots) => slots.plans.as_ref().map(Plans::names),
        }
        .unwrap_or_default()
    }

    /// What happens to a request that lacks its key.
    pub fn missing(&self) -> MissingKey {
        self.missing
    }

    /// The longest that a request waits under `quota`, which is the rule's or a plan's.
    pub fn longest_wait(&self, quota: &Quota) -> Duration {
        self.wait.unwrap_or(if quota.has_queue() { Duration::MAX } else { Duration::ZERO })
    }

    /// The sources of its `key` and `by` as the file names them, such as `header:x-api-key`, and `ip` if it has
    /// an `address`.
    pub fn key_sources(&self) -> Vec<String> {
        let by = match &self.limit {
            Limit::Rate(rate) => rate.plans.as_ref().map(|plans| &plans.by),
            Limit::Slots(slots) => slots.plans.as_ref().map(|plans| &plans.by),
        };
        let named = self.key.iter().chain(by).map(|source| source.origin.to_string());
        named.chain((!self.scope.addresses.is_empty()).then(|| "ip".into())).collect()
    }

    /// Starts a limiter with its name and settings, if it has a quota. The backend is left to you.
    pub fn rate_limiter_builder(&self) -> Option<RateLimiterBuilder> {
        if let Limit::Rate(rate) = &self.limit { Some(rate.builder(self)) } else { None }
    }

    /// The key of the requests in which the sources of its `key` have these `values`, as a person would type
    /// them. A closure is taken to give text or a number. A rule by `all` needs no value.
    ///
    /// ```
    /// use std::net::Ipv4Addr;
    /// use tower_weir::{Key, config::LimitsFile};
    ///
    /// let file = LimitsFile::parse("[rule.sku]\nkey = ['ip', 'query:sku as number']\nquota = '5/s'")?;
    /// let key = file.rules()[0].key_for(&["192.0.2.1", "007"])?;
    /// assert_eq!(key, Key::from((Ipv4Addr::new(192, 0, 2, 1), 7)));
    /// # Ok::<(), tower_weir::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If there is not one value for each source, or one is empty, or no address or number where it has to be.
    pub fn key_for(&self, values: &[&str]) -> Result<Key, Error> {
        let counts_by = || {
            format!(
                "the rule {:?} counts by {}",
                self.name,
                quoted_list(&self.key).unwrap_or_default()
            )
        };
        let is_for_everybody = self.is_for_everybody();
        if is_for_everybody && matches!(values, [] | ["all"]) {
            return Ok(Key::SHARED);
        } else if is_for_everybody || values.len() != self.key.len() {
            let (wanted, given) = (if is_for_everybody { 0 } else { self.key.len() }, values.len());
            return Err(Error::config(format!(
                "{}, so its key takes {wanted} value(s), not {given}",
                counts_by()
            )));
        }
        let part = |(source, value): (&KeySource, &&str)| {
            source
                .key_for(value)
                .map_err(|why| Error::config(format!("{}, and {value:?} {why}", counts_by())))
        };
        let parts = self.key.iter().zip(values).map(part).collect::<Result<Vec<_>, _>>()?;
        Ok(parts.into_iter().reduce(|first, next| (first, next).into()).unwrap_or(Key::SHARED))
    }

    pub(in crate::config) fn is_for_everybody(&self) -> bool {
        self.key.iter().all(|source| source.origin == Origin::All)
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

impl RateLimit {
    pub(in crate::config) fn builder(&self, rule: &FileRule) -> RateLimiterBuilder {
        let mut builder = RateLimiter::builder(&rule.name, self.quota);
        if let Some((first, longest)) = self.lockout {
            builder = builder.lockout(first, longest);
        }
        if self.fetches_ahead {
            builder = builder.fetch_ahead();
        }
        builder.dry_run(rule.is_dry_run).on_failure(rule.on_failure)
    }
}

impl SlotLimit {
    pub(in crate::config) fn builder(&self, rule: &FileRule) -> ConcurrencyLimiterBuilder {
        let builder = match self.slots {
            Some(slots) => ConcurrencyLimiter::builder(&rule.name, slots),
            None => ConcurrencyLimiter::adaptive(&rule.name),
        };
        builder.dry_run(rule.is_dry_run).on_failure(rule.on_failure)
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

fn of_plans<T: Copy + PartialEq>(
    plans: Option<&Plans<T>>,
    show: fn(T) -> String,
) -> [Option<String>; 2] {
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
