//! A service's file, and its rules in Redis.

use std::time::Duration;

use tower_weir::{
    Key,
    config::{FileRule, Limits, LimitsBuilder, LimitsFile},
    redis::RedisBackend,
};

use super::limiter::Limiter;
use crate::{arguments::Service, report::Failure};

/// A person can wait, and may be far from Redis.
const DEADLINE: Duration = Duration::from_secs(5);

pub fn connect(service: &Service) -> Result<Limits, Failure> {
    let file = LimitsFile::read(&service.file)?;
    let redis = RedisBackend::builder(&service.redis).prefix(&service.prefix).build()?;
    // No request comes here, so they are never called.
    let with_closure = |builder: LimitsBuilder, name| builder.key(name, |_| None::<Key>);
    let builder = file.closures().into_iter().fold(Limits::builder(), with_closure);
    Ok(builder.redis(redis).deadline(DEADLINE).load(&file)?)
}

/// Which Redis it is, without the login or the options, since either may hold a password.
pub fn place(service: &Service) -> String {
    let url = service.redis.split_once("://").map_or("", |(_, rest)| rest);
    let (login, rest) = url.rsplit_once('@').unwrap_or(("", url));
    match rest.split(['?', '#']).next().filter(|_| !login.contains('?')) {
        Some(address) => format!("Redis at {address}"),
        None => "Redis".into(),
    }
}

pub fn shared_rules(limits: &Limits) -> Vec<String> {
    let is_shared = |name: &String| limits.rule(name).is_some_and(|it| it.is_shared());
    limits.rule_names().into_iter().filter(is_shared).collect()
}

pub fn shared_rule(
    limits: &Limits,
    name: &str,
    plan: Option<&str>,
) -> Result<(FileRule, Limiter), Failure> {
    let Some((rule, limiter)) = limits.rule(name).zip(Limiter::of(limits, name, plan)) else {
        let shared = shared_rules(limits);
        return Err(
            format!("the file has no rule {name:?}; its shared rules are {shared:?}").into()
        );
    };
    let plans = rule.plans();
    let why = match plan.filter(|plan| !plans.iter().any(|it| it == plan)) {
        _ if !rule.is_shared() => {
            "is not shared, so it counts inside each node, out of weir's reach".into()
        }
        Some(_) if plans.is_empty() => "has no plans; leave --plan out".into(),
        Some(plan) => {
            format!("has no plan {plan:?}, only {plans:?}; leave --plan out for any other")
        }
        None => return Ok((rule, limiter)),
    };
    Err(format!("the rule {name:?} {why}").into())
}
