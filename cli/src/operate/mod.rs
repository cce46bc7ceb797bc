//! The verbs for whoever is on call. They work on Redis, as one more node would.

mod key;
mod limiter;
mod list;
mod service;
mod standing;
mod warnings;

use serde_json::json;
use tower_weir::{
    Error, ErrorKind, Key,
    config::{FileRule, Limits},
};

use self::{key::typed, limiter::Limiter, standing::Standing};
use crate::{
    arguments::{Order, Service, Target},
    report::{Failure, Report},
};

pub fn run(order: &Order) -> Result<Report, Failure> {
    match order {
        Order::List { service, rule } => {
            in_redis(service, async |limits| list::run(limits, rule.as_deref()).await)
        }
        Order::Status(target)
        | Order::Set { target, .. }
        | Order::Clear(target)
        | Order::Block { target, .. }
        | Order::Unblock(target)
        | Order::Reset(target) => {
            in_redis(&target.service, async |limits| act(limits, order, target).await)
        }
    }
}

/// It says where, since a change under a wrong database or prefix succeeds too.
fn in_redis(
    service: &Service,
    work: impl AsyncFnOnce(&Limits) -> Result<Report, Failure>,
) -> Result<Report, Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (done, place) = (
        runtime.block_on(async { work(&service::connect(service)?).await }),
        service::place(service),
    );
    let mut report = done.map_err(|failure| match failure.downcast_ref().map(Error::kind) {
        Some(ErrorKind::Unavailable) => format!("{place}: {failure}").into(),
        _ => failure,
    })?;
    report.lines.push(format!("({place}, under the prefix {})", service.prefix));
    Ok(report)
}

async fn act(limits: &Limits, order: &Order, target: &Target) -> Result<Report, Failure> {
    let (rule, limiter) = service::shared_rule(limits, &target.rule, target.plan.as_deref())?;
    let mut values = Vec::from_iter(target.values.iter().map(String::as_str));
    let setting = match order {
        Order::Set { .. } => {
            values.pop().ok_or("set needs a quota or a number of slots, after the key")?
        }
        _ => "",
    };
    let key = key::read(order, target, &rule, &values)?;
    let name = key
        .as_ref()
        .map_or_else(|| rule.name().into(), |key| format!("{} {}", rule.name(), typed(key, &rule)));
    let mut json = json!({ "rule": rule.name(), "key": key.as_ref().map(Key::encode), "dry_run": rule.is_dry_run() });

    let was = limiter.standing(limits, key.as_ref()).await?;
    let mut lines = if change(order, &limiter, key.as_ref(), setting).await? {
        let now = limiter.standing(limits, key.as_ref()).await?;
        let mut lines =
            vec![name, format!("  was: {}", was.words), format!("  now: {}", now.words)];
        lines.extend(surprises(order, &was, &now));
        (json["was"], json["now"]) = (was.json, now.json);
        lines
    } else {
        was.json
            .as_object()
            .into_iter()
            .flatten()
            .for_each(|(field, value)| json[field] = value.clone());
        vec![format!("{name}: {}", was.words)]
    };
    if let (None, Ok(only_key)) = (&key, rule.key_for(&[]))
        && limiter.standing(limits, Some(&only_key)).await.is_ok_and(|it| it.is_own())
    {
        lines.push("Its one key, all, has a setting of its own, which comes first.".into());
    }
    lines.extend(about_plans(&rule, key.is_some()).filter(|_| target.plan.is_none()));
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

fn surprises(
    order: &Order,
    was: &Standing,
    now: &Standing,
) -> impl Iterator<Item = String> + use<> {
    let is_still_blocked = now.is_blocked() && !matches!(order, Order::Block { .. });
    [
        (was.algorithm() != now.algorithm())
            .then_some("That is another algorithm, which has a count of its own."),
        is_still_blocked.then_some("It stays blocked until weir unblock."),
    ]
    .into_iter()
    .flatten()
    .map(String::from)
}

fn about_plans(rule: &FileRule, has_key: bool) -> Option<String> {
    let plans = Some(rule.plans().join(", ")).filter(|plans| !plans.is_empty())?;
    Some(match has_key {
        true => format!("If this key is on a plan, name it with --plan: {plans}"),
        false => format!("Keys on these plans keep their plan's: {plans}"),
    })
}
