//! A shared rule's limiter, of either kind.

use std::time::Duration;

use serde_json::json;
use tower_weir::{ConcurrencyLimiter, Key, Quota, RateLimiter, config::Limits};

use super::standing::Standing;
use crate::report::Failure;

pub enum Limiter {
    Rate(RateLimiter),
    Slots(ConcurrencyLimiter),
}

impl Limiter {
    pub fn of(limits: &Limits, rule: &str, plan: Option<&str>) -> Option<Self> {
        let (rate, slots) = match plan {
            Some(plan) => (
                limits.rate_limiter_on_plan(rule, plan),
                limits.concurrency_limiter_on_plan(rule, plan),
            ),
            None => (limits.rate_limiter(rule), limits.concurrency_limiter(rule)),
        };
        rate.map(Self::Rate).or(slots.map(Self::Slots))
    }

    /// For a `verb` that slots do not have.
    pub fn rate(&self, verb: &str) -> Result<&RateLimiter, Failure> {
        match self {
            Self::Rate(limiter) => Ok(limiter),
            Self::Slots(limiter) => Err(format!(
                "{verb} is for a rule with a quota, and {:?} has slots; use set",
                limiter.name()
            )
            .into()),
        }
    }

    pub async fn standing(&self, limits: &Limits, key: Option<&Key>) -> Result<Standing, Failure> {
        let is_overridden =
            async |name: &str| limits.overridden().await.map(|all| all.iter().any(|it| it == name));
        Ok(match (self, key) {
            (Self::Rate(it), Some(key)) => it.status(key).await?.into(),
            (Self::Slots(it), Some(key)) => it.status(key).await?.into(),
            (Self::Rate(it), None) => Standing::of_rule(
                "quota",
                json!(it.quota().await?.to_string()),
                is_overridden(it.name()).await?,
            ),
            (Self::Slots(it), None) => Standing::of_rule(
                "limit",
                json!(it.limit().await?),
                is_overridden(it.name()).await?,
            ),
        })
    }

    pub async fn set(
        &self,
        key: Option<&Key>,
        value: &str,
        lasts: Option<Duration>,
    ) -> Result<(), Failure> {
        let slots = || {
            value
                .trim()
                .parse()
                .map_err(|_| format!("invalid number of slots {value:?}; use one such as 10"))
        };
        Ok(match (self, key, lasts) {
            (_, None, Some(_)) => return Err("--for needs a key, before the quota".into()),
            (Self::Rate(it), Some(key), Some(lasts)) => {
                it.set_temporary_quota_for(key, value.parse::<Quota>()?, lasts).await
            }
            (Self::Rate(it), Some(key), None) => {
                it.set_quota_for(key, value.parse::<Quota>()?).await
            }
            (Self::Rate(it), None, None) => it.set_quota(value.parse::<Quota>()?).await,
            (Self::Slots(it), Some(key), Some(lasts)) => {
                it.set_temporary_limit_for(key, slots()?, lasts).await
            }
            (Self::Slots(it), Some(key), None) => it.set_limit_for(key, slots()?).await,
            (Self::Slots(it), None, None) => it.set_limit(slots()?).await,
        }?)
    }

    pub async fn clear(&self, key: Option<&Key>) -> Result<(), Failure> {
        Ok(match (self, key) {
            (Self::Rate(it), Some(key)) => it.clear_quota_for(key).await,
            (Self::Rate(it), None) => it.clear_quota().await,
            (Self::Slots(it), Some(key)) => it.clear_limit_for(key).await,
            (Self::Slots(it), None) => it.clear_limit().await,
        }?)
    }

    pub async fn special_keys(&self) -> Result<Vec<(Key, Standing)>, Failure> {
        Ok(match self {
            Self::Rate(it) => {
                it.special_keys().await?.into_iter().map(|(key, it)| (key, it.into())).collect()
            }
            Self::Slots(it) => {
                it.special_keys().await?.into_iter().map(|(key, it)| (key, it.into())).collect()
            }
        })
    }
}
