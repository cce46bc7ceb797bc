use std::{fmt, sync::Arc};

use super::{flips::Flips, headers::Policy};
use crate::{
    algorithm::Patience,
    key::{Fingerprint, Key},
    layer::{
        head::Head,
        into_limiter::{IntoRateLimiter, sealed::Given},
        selector::{Extractor, MissingKey, Selection, Selector},
    },
    limiter::rate::{Demand, RateLimiter},
    quota::Quota,
};

/// Ties a limiter to a key, for [`RateLimitLayer::all`](crate::RateLimitLayer::all).
///
/// ```
/// use http::Method;
/// use tower_weir::{MissingKey, Rate, RateLimitLayer, Rule};
///
/// let rule = Rule::new(Rate::per_minute(60), |req| req.header("x-api-key"))
///     .cost(|req| if req.method == Method::POST { 5 } else { 1 })
///     .exempt(|req| req.uri.path() == "/health")
///     .on_missing_key(MissingKey::Refuse);
/// let layer = RateLimitLayer::all([rule]);
/// ```
#[must_use]
pub struct Rule {
    limiter: Given<RateLimiter, Quota>,
    reading: Reading,
    /// In place of the layer's.
    pub(crate) patience: Option<Patience>,
    /// The one that its limiter is about to get.
    pub(crate) usual_quota: Option<Quota>,
}

/// What a rule reads from a request.
struct Reading {
    selector: Selector,
    cost: Option<Extractor<u64>>,
    quota: Option<Extractor<Option<Quota>>>,
}

impl Rule {
    /// Counts each request under the key that `key` finds. See [`Head`] for the ways to find one.
    pub fn new<K: Into<Key>>(
        limiter: impl IntoRateLimiter,
        key: impl Fn(&mut Head) -> Option<K> + Send + Sync + 'static,
    ) -> Self {
        Self::selecting(limiter, Selector::keyed(key))
    }

    /// Counts all requests together, under [`Key::SHARED`].
    pub fn global(limiter: impl IntoRateLimiter) -> Self {
        Self::selecting(limiter, Selector::default())
    }

    fn selecting(limiter: impl IntoRateLimiter, selector: Selector) -> Self {
        let reading = Reading { selector, cost: None, quota: None };
        Self { limiter: limiter.given(), reading, patience: None, usual_quota: None }
    }

    /// How many tokens a request takes: 1 unless told. A cost of 0 passes unless the quota is zero.
    pub fn cost(mut self, cost: impl Fn(&mut Head) -> u64 + Send + Sync + 'static) -> Self {
        self.reading.cost = Some(Arc::new(cost));
        self
    }

    /// The quota for a request, such as its plan's; `None` leaves it to the limiter. A quota that
    /// was set for the key comes before this one.
    ///
    /// A key has one count, so it should get the same quota each time. For a stricter limit on some of
    /// its requests, add a second rule.
    pub fn quota<Q: Into<Quota>>(
        mut self,
        quota: impl Fn(&mut Head) -> Option<Q> + Send + Sync + 'static,
    ) -> Self {
        self.reading.quota = Some(Arc::new(move |head| quota(head).map(Into::into)));
        self
    }

    /// Requests for which `exempt` is true pass this rule uncounted.
    ///
    /// A second call replaces the first, and logs a warning. Join conditions with `||`.
    #[track_caller]
    pub fn exempt(mut self, exempt: impl Fn(&mut Head) -> bool + Send + Sync + 'static) -> Self {
        crate::layer::selector::replace_exempt(&mut self.reading.selector.exempt, exempt);
        self
    }

    /// What happens to a request with no key: [`MissingKey::Share`] unless told.
    pub fn on_missing_key(mut self, choice: MissingKey) -> Self {
        self.reading.selector.missing = choice;
        self
    }

    /// `position` counts from 1.
    pub(super) fn place(mut self, position: usize) -> PlacedRule {
        let limiter = match self.limiter {
            Given::Limiter(limiter) => limiter,
            Given::Bare(quota) => RateLimiter::new(format!("rule-{position}"), quota),
        };
        let (given, flips) = (limiter.given_quota(), self.reading.quota.is_some().then(Flips::new));
        if given.is_some() {
            let own = self.reading.quota.take();
            self.reading.quota =
                Some(Arc::new(move |head| own.as_ref().and_then(|own| own(head)).or(given)));
        }
        let usual_quota = given.or(self.usual_quota).unwrap_or(limiter.built_in_quota());
        let usual_policy = Policy::new(limiter.name(), usual_quota);
        PlacedRule { limiter, usual_policy, patience: self.patience, reading: self.reading, flips }
    }
}

impl fmt::Debug for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rule").field("limiter", &self.limiter).finish_non_exhaustive()
    }
}

/// A rule in a layer.
pub(in crate::layer) struct PlacedRule {
    pub(super) limiter: RateLimiter,
    /// Rendered once, for the quota that most requests have.
    pub(super) usual_policy: Policy,
    pub(super) patience: Option<Patience>,
    reading: Reading,
    /// For a rule that picks a quota for each request.
    flips: Option<Box<Flips>>,
}

impl PlacedRule {
    #[inline(always)]
    pub(super) fn blank_demand(&self) -> Demand<'_> {
        self.limiter.blank_demand()
    }

    /// For a request that the rule applies to.
    #[inline]
    pub(super) fn watch_quota(&self, key: Fingerprint, given: Option<&Quota>) {
        if let Some(flips) = &self.flips {
            flips.note(key, given.unwrap_or(&self.usual_policy.quota), self.limiter.name());
        }
    }

    /// Fills in a demand that comes in with the shared key and a cost of 1.
    #[inline(always)]
    pub(super) fn read(&self, head: &mut Head, demand: &mut Demand<'_>) -> Selection {
        let Reading { selector, cost, quota } = &self.reading;
        let selection = selector.select(head, &mut demand.subject.key);
        demand.applies = selection == Selection::Count;
        if demand.applies {
            if let Some(cost) = cost {
                demand.cost = cost(head);
            }
            if let Some(quota) = quota {
                demand.subject.given = quota(head);
            }
        }
        selection
    }
}
