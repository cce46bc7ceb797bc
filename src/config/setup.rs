//! What the program gives, and the limiters and layers that are made of that and a rule.

use std::{collections::HashMap, time::Duration};

use super::{
    file::{FileRule, Limit, LimitsFile, RateLimit, SlotLimit},
    keys::{Closure, Plans, Reader, Surroundings},
};
#[cfg(feature = "redis")]
use crate::backend::redis::RedisBackend;
use crate::{
    algorithm::Patience,
    backend::local::LocalBackendBuilder,
    error::Error,
    layer::{
        concurrency::ConcurrencyLayer,
        head::Head,
        rate::{RateLimitLayer, Rule},
    },
    limiter::{concurrency::ConcurrencyLimiter, rate::RateLimiter},
};

type Options<Layer> = Vec<Box<dyn Fn(Layer) -> Layer + Send + Sync>>;

pub(super) struct Setup {
    pub(super) closures: HashMap<String, Closure>,
    pub(super) local: LocalBackendBuilder,
    #[cfg(feature = "redis")]
    pub(super) redis: Option<RedisBackend>,
    pub(super) deadline: Option<Duration>,
    pub(super) nodes: usize,
    pub(super) lists_most_refused: bool,
    pub(super) exposes_permit: bool,
    pub(super) for_rates: Options<RateLimitLayer>,
    pub(super) for_slots: Options<ConcurrencyLayer>,
}

#[derive(Clone)]
pub(super) enum Limiter {
    Rate(RateLimiter),
    Slots(ConcurrencyLimiter),
}

/// The two builders have these methods in common, but no trait.
macro_rules! build {
    ($setup:ident, $rule:ident, $builder:expr, $local:expr) => {{
        let mut builder = $builder.share_of($setup.nodes);
        if let Some(deadline) = $setup.deadline {
            builder = builder.deadline(deadline);
        }
        if $setup.lists_most_refused {
            builder = builder.list_most_refused();
        }
        match () {
            #[cfg(feature = "redis")]
            () if let Some(redis) = $setup.redis.as_ref().filter(|_| $rule.is_shared) => {
                builder.backend(redis.clone()).try_build()
            }
            () => builder.backend($local.build()).try_build(),
        }
    }};
}

impl Setup {
    pub(super) fn check(&self, file: &LimitsFile) -> Result<(), Error> {
        #[cfg(feature = "redis")]
        let has_redis = self.redis.is_some();
        #[cfg(not(feature = "redis"))]
        let has_redis = false;
        file.check_against(&self.closures.keys().map(String::as_str).collect(), has_redis)
    }

    /// Each local one has a table of its own, so a flood under one rule evicts no other's counts.
    pub(super) fn limiter(&self, rule: &FileRule) -> Result<Limiter, Error> {
        let local = self.local.clone();
        let limiter = match &rule.limit {
            Limit::Rate(rate) => Limiter::Rate(build!(self, rule, rate.builder(rule), local)?),
            Limit::Slots(slots) => {
                Limiter::Slots(build!(self, rule, slots.builder(rule), local.max_keys(1))?)
            }
        };
        // From then on it knows that it is a file's.
        limiter.retune(rule, rule);
        Ok(limiter)
    }

    pub(super) fn rate_layer(
        &self,
        rules: Vec<Rule>,
        file: &LimitsFile,
    ) -> Result<RateLimitLayer, Error> {
        let layer =
            self.for_rates.iter().fold(RateLimitLayer::try_all(rules)?, |layer, set| set(layer));
        Ok(file.dialect.into_iter().fold(layer, RateLimitLayer::quota_headers))
    }

    pub(super) fn rate_rule(
        &self,
        (rule, rate): (&FileRule, &RateLimit),
        limiter: &RateLimiter,
        file: &LimitsFile,
    ) -> Result<Rule, Error> {
        let around = self.surroundings(rule, file);
        let key = Reader::new(&rule.key, around)?;
        let mut made =
            Rule::new(limiter, move |request| key.read(request)).on_missing_key(rule.missing);
        (made.patience, made.usual_quota) = (rule.wait.map(Patience::up_to), Some(rate.quota));
        Ok(by_plan(rate.plans.as_ref(), around)?.into_iter().fold(made, Rule::quota))
    }

    pub(super) fn slot_layer(
        &self,
        (rule, slots): (&FileRule, &SlotLimit),
        limiter: &ConcurrencyLimiter,
        file: &LimitsFile,
    ) -> Result<ConcurrencyLayer, Error> {
        let around = self.surroundings(rule, file);
        let key = Reader::new(&rule.key, around)?;
        let layer = ConcurrencyLayer::new(limiter, move |request| key.read(request))
            .on_missing_key(rule.missing);
        let layer = rule.wait.into_iter().fold(layer, ConcurrencyLayer::wait_up_to);
        let layer =
            by_plan(slots.plans.as_ref(), around)?.into_iter().fold(layer, ConcurrencyLayer::limit);
        Ok(self.for_slots.iter().fold(layer, |layer, set| set(layer)))
    }

    fn surroundings<'a>(&'a self, rule: &'a FileRule, file: &'a LimitsFile) -> Surroundings<'a> {
        Surroundings {
            paths: &rule.scope.paths,
            proxies: file.proxies.as_ref(),
            closures: &self.closures,
        }
    }
}

fn by_plan<T: Copy + PartialEq + Send + Sync + 'static>(
    plans: Option<&Plans<T>>,
    around: Surroundings<'_>,
) -> Result<Option<impl Fn(&mut Head) -> Option<T> + Send + Sync + use<T>>, Error> {
    let Some(plans) = plans.cloned() else { return Ok(None) };
    let by = Reader::new(std::slice::from_ref(&plans.by), around)?;
    Ok(Some(move |request: &mut Head| plans.get(&by.read(request)?)))
}

impl Limiter {
    /// Changes a running limiter in place, so that it keeps all that it has. The `rule` counts like the one
    /// that it `had`.
    pub(super) fn retune(&self, had: &FileRule, rule: &FileRule) {
        match (self, &had.limit, &rule.limit) {
            (Self::Rate(limiter), Limit::Rate(had), Limit::Rate(now)) => {
                let plans = had.plans.as_ref().map(|plans| plans.changes_to(now.plans.as_ref()));
                now.builder(rule).retune(limiter, &plans.unwrap_or_default());
            }
            (Self::Slots(limiter), Limit::Slots(had), Limit::Slots(now)) => {
                let plans = had.plans.as_ref().map(|plans| plans.changes_to(now.plans.as_ref()));
                now.builder(rule).retune(limiter, &plans.unwrap_or_default());
            }
            _ => {}
        }
    }

    /// Whether it may have admitted what Redis has still to be told of.
    pub(super) fn is_in_outage(&self) -> bool {
        match self {
            Self::Rate(limiter) => limiter.is_backend_down(),
            Self::Slots(limiter) => limiter.is_backend_down(),
        }
    }

    /// Whether a quota or limit that was set while running stands in front of the file's, as far as this
    /// node knows.
    pub(super) fn is_overridden(&self) -> bool {
        match self {
            Self::Rate(limiter) => limiter.has_set_quota(),
            Self::Slots(limiter) => limiter.has_set_limit(),
        }
    }

    /// The same, as the backend has it now.
    pub(super) async fn ask_if_overridden(&self) -> Result<bool, Error> {
        match self {
            Self::Rate(limiter) => limiter.quota().await.map(drop)?,
            Self::Slots(limiter) => limiter.limit().await.map(drop)?,
        }
        Ok(self.is_overridden())
    }
}
