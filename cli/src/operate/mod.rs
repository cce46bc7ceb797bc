//! The verbs for whoever is on call. They work on Redis, as one more node would.

mod limiter;
mod standing;
mod warnings;

use std::time::Duration;

use serde_json::{Map, json};
use tower_weir::{
    Key,
    config::{FileRule, Limits, LimitsBuilder, LimitsFile},
    redis::RedisBackend,
};

use self::{limiter::Limiter, standing::typed, warnings::Warnings};
use crate::{
    arguments::{Order, Service, Target},
    report::{Failure, Report},
};

/// A person can wait, and may be far from Redis.
const DEADLINE: Duration = Duration::from_secs(5);

pub fn run(order: &Order) -> Result<Report, Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    match order {
        Order::List { service, rule } => runtime.block_on(list(service, rule.as_deref())),
        Order::Status(target)
        | Order::Set { target, .. }
        | Order::Clear(target)
        | Order::Block { target, .. }
        | Order::Unblock(target)
        | Order::Reset(target) => runtime.block_on(act(order, target)),
    }
}

fn connect(service: &Service) -> Result<Limits, Failure> {
    let file = LimitsFile::read(&service.file)?;
    let redis = RedisBackend::builder(&service.redis).prefix(&service.prefix).build()?;
    // No request comes here, so they are never called.
    let with_closure = |builder: LimitsBuilder, name| builder.key(name, |_| None::<Key>);
    let builder = file.closures().into_iter().fold(Limits::builder(), with_closure);
    Ok(builder.redis(redis).deadline(DEADLINE).load(&file)?)
}

fn shared_rules(limits: &Limits) -> Vec<String> {
    limits
        .rule_names()
        .into_iter()
        .filter(|name| limits.rule(name).is_some_and(|it| it.is_shared()))
        .collect()
}

fn shared_rule(
    limits: &Limits,
    name: &str,
    plan: Option<&str>,
) -> Result<(FileRule, Limiter), Failure> {
    match limits.rule(name).zip(Limiter::of(limits, name, plan)) {
        Some((rule, limiter)) if rule.is_shared() => Ok((rule, limiter)),
        Some(_) => Err(format!(
            "the rule {name:?} is not shared, so it counts inside each node, out of weir's reach"
        )
        .into()),
        None => Err(format!(
            "the file has no rule {name:?}; its shared rules are {:?}",
            shared_rules(limits)
        )
        .into()),
    }
}

/// `None` stands for the whole rule.
fn key_of(
    order: &Order,
    rule: &FileRule,
    values: &[&str],
    is_encoded: bool,
) -> Result<Option<Key>, Failure> {
    let may_be_for_rule =
        matches!(order, Order::Status(_) | Order::Clear(_) | Order::Set { lasts: None, .. });
    Ok(match values {
        [text] if is_encoded => Some(Key::decode(text)?),
        _ if is_encoded => return Err("--encoded takes the whole key as one value".into()),
        // A rule by `all` has one key, and its standing tells more than the rule's.
        [] if matches!(order, Order::Status(_)) => rule.key_for(&[]).ok(),
        [] if may_be_for_rule => None,
        _ => Some(rule.key_for(values)?),
    })
}

async fn act(order: &Order, target: &Target) -> Result<Report, Failure> {
    let limits = connect(&target.service)?;
    let (rule, limiter) = shared_rule(&limits, &target.rule, target.plan.as_deref())?;
    let plans = rule.plans();
    if let Some(plan) = target.plan.as_ref().filter(|plan| !plans.contains(plan)) {
        return Err(format!(
            "the rule has no plan {plan:?}, only {plans:?}; leave --plan out for any other"
        )
        .into());
    }
    let mut values = Vec::from_iter(target.values.iter().map(String::as_str));
    let setting = match order {
        Order::Set { .. } => {
            values.pop().ok_or("set needs a quota or a number of slots, after the key")?
        }
        _ => "",
    };
    let key = key_of(order, &rule, &values, target.encoded)?;
    let name = key
        .as_ref()
        .map_or_else(|| rule.name().into(), |key| format!("{} {}", rule.name(), typed(key, &rule)));
    let mut json = json!({ "rule": rule.name(), "key": key.as_ref().map(Key::encode), "dry_run": rule.is_dry_run() });

    let was = limiter.standing(&limits, key.as_ref()).await?;
    let mut lines = if change(order, &limiter, key.as_ref(), setting).await? {
        let now = limiter.standing(&limits, key.as_ref()).await?;
        (json["was"], json["now"]) = (was.json, now.json);
        vec![name, format!("  was: {}", was.words), format!("  now: {}", now.words)]
    } else {
        was.json
            .as_object()
            .into_iter()
            .flatten()
            .for_each(|(field, value)| json[field] = value.clone());
        vec![format!("{name}: {}", was.words)]
    };
    if key.is_some() && target.plan.is_none() && !plans.is_empty() {
        lines.push(format!("If this key is on a plan, name it with --plan: {}", plans.join(", ")));
    }
    lines.extend(rule.is_dry_run().then(|| "The rule is a dry run, so it refuses nobody.".into()));
    Ok(Report { lines, json })
}

/// Says whether the order is one to change something.
async fn change(
    order: &Order,
    limiter: &Limiter,
    key: Option<&Key>,
    setting: &str,
) -> Result<bool, Failure> {
    match (order, key) {
        (Order::Set { lasts, .. }, _) => limiter.set(key, setting, *lasts).await?,
        (Order::Clear(_), _) => limiter.clear(key).await?,
        (Order::Block { lasts, .. }, Some(key)) => {
            limiter.rate("block")?.block(key, *lasts).await?
        }
        (Order::Unblock(_), Some(key)) => limiter.rate("unblock")?.unblock(key).await?,
        (Order::Reset(_), Some(key)) => limiter.rate("reset")?.reset(key).await?,
        _ => return Ok(false),
    }
    Ok(true)
}

async fn list(service: &Service, only: Option<&str>) -> Result<Report, Failure> {
    let (limits, warnings) = (connect(service)?, Warnings::listen());
    let names = only.map_or_else(|| shared_rules(&limits), |name| vec![name.into()]);
    if names.is_empty() {
        return Err(
            "no rule of the file is shared, so all count inside each node, out of weir's reach"
                .into(),
        );
    }
    let (mut lines, mut rules) = (Vec::new(), Map::new());
    for name in names {
        let (rule, limiter) = shared_rule(&limits, &name, None)?;
        let (keys, mut listed) = (limiter.special_keys().await?, Vec::new());
        lines.extend(
            keys.is_empty()
                .then(|| format!("{name}: no key is blocked or has a setting of its own")),
        );
        for (key, mut standing) in keys {
            lines.push(format!("{name} {}: {}", typed(&key, &rule), standing.words));
            standing.json["key"] = key.encode().into();
            listed.push(standing.json);
        }
        rules.insert(name, listed.into());
    }
    let is_complete = !warnings.tell_of_shards();
    lines.extend((!is_complete).then(|| "Some shards are down, so their keys are missing.".into()));
    Ok(Report { lines, json: json!({ "rules": rules, "complete": is_complete }) })
}
