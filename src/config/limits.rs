//! The rules that are in force, and replacing them.

use std::{
    fmt, mem,
    sync::{Arc, PoisonError},
};

use crossbeam_utils::sync::ShardedLock;
use futures_util::future::try_join_all;
use parking_lot::Mutex;

use super::{
    file::{FileRule, Limit, LimitsFile},
    rule_set::{RuleSet, Running},
    setup::{Limiter, Setup},
};
use crate::{
    error::Error,
    layer::{head::Head, stack::Ruling},
    limiter::{concurrency::ConcurrencyLimiter, rate::RateLimiter},
};

/// The rules of a file, and their limiters. It is a cheap handle: clones and layers share them.
///
/// New rules take effect whole or not at all. A rule that keeps its name keeps its limiter, with its counts,
/// holders, waiters, blocks and what was set for single keys. It gets a new one only if its `key` or `shared`
/// changes, or which of a quota, a number of slots and adaptive slots it has.
#[derive(Clone)]
pub struct Limits(pub(super) Arc<Shared>);

pub(super) struct Shared {
    setup: Setup,
    /// A request holds it while it is decided, so none meets the limiters of two files. Each thread reads
    /// a shard of its own.
    for_requests: ShardedLock<Arc<RuleSet>>,
    /// Apart from the other two locks, so that a closure of a request may call the handle.
    for_calls: Mutex<(Arc<RuleSet>, Option<Error>)>,
    reloading: Mutex<()>,
}

impl Limits {
    pub(super) fn new(file: &LimitsFile, setup: Setup) -> Result<Self, Error> {
        let rules = Arc::new(RuleSet::new(file, &setup, None)?);
        let (for_requests, for_calls) =
            (ShardedLock::new(Arc::clone(&rules)), Mutex::new((rules, None)));
        Ok(Self(Arc::new(Shared { setup, for_requests, for_calls, reloading: Mutex::new(()) })))
    }

    /// Puts the rules of `text` in force, for text that comes from elsewhere than a file. If a file is
    /// watched, they stay until that changes. It waits for requests that are being decided, so a closure
    /// of one must not call it.
    ///
    /// # Errors
    ///
    /// As for [`LimitsBuilder::parse`](super::LimitsBuilder::parse). The rules in force then stay.
    pub fn replace(&self, text: &str) -> Result<(), Error> {
        self.0.reload(LimitsFile::parse(text), |error| error)
    }

    /// Why the latest file or text is not in force, if it is not.
    pub fn last_error(&self) -> Option<Error> {
        self.0.for_calls.lock().1.clone()
    }

    /// The names of the rules in force, in alphabetical order.
    pub fn rule_names(&self) -> Vec<String> {
        self.0.rules().by_name.keys().cloned().collect()
    }

    /// The rule of this name, as it is in force.
    pub fn rule(&self, name: &str) -> Option<FileRule> {
        Some(self.0.rules().by_name.get(name)?.rule.clone())
    }

    /// The names of the rules that no request to this node has matched, since they were added or
    /// got other paths, methods or addresses.
    pub fn unmatched(&self) -> Vec<String> {
        let rules = self.0.rules();
        rules
            .by_name
            .iter()
            .filter(|(_, it)| !it.has_matched())
            .map(|(name, _)| name.clone())
            .collect()
    }

    /// The names of the rules whose quota or limit does not apply, because one that was
    /// [set for the whole limiter](RateLimiter::set_quota) stands in front of it.
    ///
    /// # Errors
    ///
    /// If Redis fails. Cancelling it has no effect.
    pub async fn overridden(&self) -> Result<Vec<String>, Error> {
        let (rules, mut names) = (self.0.rules(), Vec::new());
        for some in Vec::from_iter(rules.by_name.values()).chunks(128) {
            let asked = Vec::from_iter(some.iter().map(|it| it.limiter.ask_if_overridden()));
            let answers = some.iter().zip(try_join_all(asked).await?);
            names.extend(
                answers
                    .filter(|(_, is_overridden)| *is_overridden)
                    .map(|(it, _)| it.rule.name.clone()),
            );
        }
        Ok(names)
    }

    /// The limiter of the rule of this name, if that has a quota. The handle follows reloads for as long as
    /// the rule keeps its limiter.
    pub fn rate_limiter(&self, rule: &str) -> Option<RateLimiter> {
        match &self.0.rules().by_name.get(rule)?.limiter {
            Limiter::Rate(limiter) => Some(limiter.clone()),
            Limiter::Slots(_) => None,
        }
    }

    /// [`rate_limiter`](Self::rate_limiter), as a request of `plan` meets it now: [under](RateLimiter::under) that
    /// plan's quota, if the rule has one.
    pub fn rate_limiter_on_plan(&self, rule: &str, plan: &str) -> Option<RateLimiter> {
        let rules = self.0.rules();
        let Running { rule, limiter, .. } = rules.by_name.get(rule)?;
        let (Limit::Rate(rate), Limiter::Rate(limiter)) = (&rule.limit, limiter) else {
            return None;
        };
        let given = rate.plans.as_ref().and_then(|plans| plans.named(plan));
        Some(given.map_or_else(|| limiter.clone(), |quota| limiter.under(quota)))
    }

    /// [`rate_limiter`](Self::rate_limiter), for a rule of slots.
    pub fn concurrency_limiter(&self, rule: &str) -> Option<ConcurrencyLimiter> {
        match &self.0.rules().by_name.get(rule)?.limiter {
            Limiter::Slots(limiter) => Some(limiter.clone()),
            Limiter::Rate(_) => None,
        }
    }

    /// [`rate_limiter_on_plan`](Self::rate_limiter_on_plan), for a rule of slots.
    pub fn concurrency_limiter_on_plan(
        &self,
        rule: &str,
        plan: &str,
    ) -> Option<ConcurrencyLimiter> {
        let rules = self.0.rules();
        let Running { rule, limiter, .. } = rules.by_name.get(rule)?;
        let (Limit::Slots(slots), Limiter::Slots(limiter)) = (&rule.limit, limiter) else {
            return None;
        };
        let given = slots.plans.as_ref().and_then(|plans| plans.named(plan));
        Some(given.map_or_else(|| limiter.clone(), |limit| limiter.under(limit)))
    }
}

impl Shared {
    fn rules(&self) -> Arc<RuleSet> {
        Arc::clone(&self.for_calls.lock().0)
    }

    #[inline]
    pub(super) fn rule_on(&self, request: &mut Head) -> Ruling {
        self.for_requests.read().unwrap_or_else(PoisonError::into_inner).rule_on(request)
    }

    /// `place` adds to an error where the file is from.
    pub(super) fn reload(
        &self,
        file: Result<LimitsFile, Error>,
        place: impl FnOnce(Error) -> Error,
    ) -> Result<(), Error> {
        let _one_at_a_time = self.reloading.lock();
        let result = file.and_then(|file| self.put_in_force(&file)).map_err(place);
        let before = mem::replace(&mut self.for_calls.lock().1, result.clone().err());
        match (&result, before) {
            (Err(error), before)
                if before.as_ref().map(Error::to_string) != Some(error.to_string()) =>
            {
                tracing::error!(target: "tower_weir", %error, "the limits were not reloaded, so those in force stay");
            }
            (Ok(()), Some(_)) => {
                tracing::info!(target: "tower_weir", "the limits can be loaded again")
            }
            _ => {}
        }
        result
    }

    /// All that can fail or takes long is done before a request has to wait.
    fn put_in_force(&self, file: &LimitsFile) -> Result<(), Error> {
        let earlier = self.rules();
        let rules = Arc::new(RuleSet::new(file, &self.setup, Some(&earlier))?);
        let changed = rules.to_retune(&earlier);
        {
            let mut in_force = self.for_requests.write().unwrap_or_else(PoisonError::into_inner);
            changed.iter().for_each(|(was, now)| now.limiter.retune(&was.rule, &now.rule));
            *in_force = Arc::clone(&rules);
            self.for_calls.lock().0 = Arc::clone(&rules);
        }
        rules.log_changes_from(&earlier);
        Ok(())
    }
}

impl fmt::Debug for Limits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Limits").field("rules", &self.rule_names()).finish_non_exhaustive()
    }
}
