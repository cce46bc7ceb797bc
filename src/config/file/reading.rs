//! Reading one rule, and refusing settings that would silently do nothing.

use std::{collections::HashMap, time::Duration};

use super::{
    rule::{FileRule, Limit, RateLimit, SlotLimit},
    scope::scope,
    setting::{Setting, Settings},
    text::{Fault, quoted},
};
use crate::{
    config::{
        keys::{KeySource, Origin, Plans},
        matching::Pattern,
    },
    error::Error,
    layer::selector::MissingKey,
    limiter::OnFailure,
    name::Name,
    quota::Quota,
};

const SETTINGS: [&str; 16] = [
    "path",
    "except",
    "method",
    "address",
    "key",
    "missing",
    "quota",
    "slots",
    "by",
    "quotas",
    "wait",
    "lockout",
    "dry_run",
    "shared",
    "on_failure",
    "fetch_ahead",
];

const MISSING: [(&str, MissingKey); 3] =
    [("share", MissingKey::Share), ("pass", MissingKey::Pass), ("refuse", MissingKey::Refuse)];

const ON_FAILURE: [(&str, OnFailure); 3] =
    [("local", OnFailure::Local), ("allow", OnFailure::Allow), ("refuse", OnFailure::Refuse)];

const MOST_KEY_PARTS: usize = 8;
const KEY: &str =
    "\"ip\", \"header:NAME\" or another source, or \"all\" for one count for everybody";
const QUOTA: &str = "a count and a period in quotes, such as \"100/min\"";
const SLOTS: &str = "a whole number such as 10, or \"adaptive\"";

/// What a file needs of the program, each with where it is asked for.
#[derive(Clone, Debug, Default)]
pub(super) struct Needs {
    pub(super) closures: Vec<(String, usize)>,
    pub(super) redis: Option<usize>,
}

struct Reading<'a, 'b> {
    rule: Setting<'a>,
    settings: Settings<'a>,
    needs: &'b mut Needs,
}

pub(super) fn rule(rule: Setting<'_>, needs: &mut Needs) -> Result<FileRule, Fault> {
    let name = quoted(rule.name);
    if Name::new(rule.name.into()).is_err() {
        let fix = "goes into headers, so use 1 to 128 printable ASCII characters";
        return Err(rule.fault(format!("the rule's name {name} {fix}")));
    }
    let table = rule.table("a table [rule.NAME] for each rule, with a name of your choice")?;
    let settings = Settings::new(table, &format!("in the rule {name}"), &SETTINGS)?;
    Reading { rule, settings, needs }.finish()
}

impl Reading<'_, '_> {
    fn finish(mut self) -> Result<FileRule, Fault> {
        let scope = scope(&self.settings)?;
        let (key, limit) = (self.key(&scope.paths)?, self.limit(&scope.paths)?);
        let settings = &self.settings;
        let rule = FileRule {
            name: self.rule.name.into(),
            scope,
            key,
            missing: settings.read("missing", |it| it.choice(&MISSING))?.unwrap_or_default(),
            limit,
            wait: settings.read("wait", Setting::time)?,
            is_dry_run: self.flag("dry_run")?,
            is_shared: self.flag("shared")?,
            on_failure: settings
                .read("on_failure", |it| it.choice(&ON_FAILURE))?
                .unwrap_or_default(),
        };
        match settings.get("shared") {
            // With `shared = false` they may stay, so that one word switches a rule over.
            None => self.forbid(
                &["on_failure", "fetch_ahead"],
                "is for a rule in Redis; add shared = true",
            )?,
            Some(shared) if rule.is_shared && rule.is_adaptive() => {
                return Err(shared.fault(
                    "adaptive slots belong to one process; remove `shared`, or give a number",
                ));
            }
            Some(shared) => {
                self.needs.redis = self.needs.redis.or(rule.is_shared.then_some(shared.at))
            }
        }
        Ok(rule)
    }

    fn flag(&self, name: &str) -> Result<bool, Fault> {
        Ok(self.settings.read(name, Setting::flag)?.unwrap_or(false))
    }

    fn forbid(&self, names: &[&str], why: &str) -> Result<(), Fault> {
        let given = names.iter().find_map(|name| self.settings.get(name));
        given.map_or(Ok(()), |it| Err(it.fault(format!("`{}` {why}", it.name))))
    }

    fn lacks(&self, what: &str) -> Fault {
        self.rule.fault(format!("the rule {} lacks {what}", quoted(self.rule.name)))
    }

    fn key(&mut self, paths: &[Pattern]) -> Result<Vec<KeySource>, Fault> {
        let key =
            self.settings.get("key").ok_or_else(|| self.lacks(&format!("a `key`; use {KEY}")))?;
        let sources = key.each(KEY, |it| self.source(it, paths))?;
        if sources.len() > 1 && sources.iter().any(|it| it.origin == Origin::All) {
            return Err(key.fault("\"all\" adds nothing to a list of keys; leave it out"));
        } else if sources.len() > MOST_KEY_PARTS {
            return Err(key.fault(format!("a key has {MOST_KEY_PARTS} parts at most")));
        }
        Ok(sources)
    }

    fn source(&mut self, setting: Setting<'_>, paths: &[Pattern]) -> Result<KeySource, Fault> {
        let source =
            setting.text(KEY).and_then(|_| setting.called("key").parse(KEY, KeySource::parse))?;
        if let Origin::Closure(name) = &source.origin {
            self.needs.closures.push((name.clone(), setting.at));
        }
        let Origin::Param(name) = &source.origin else { return Ok(source) };
        let lacking = match paths.iter().find(|path| path.position_of(name).is_none()) {
            Some(path) => format!("the path {path} lacks"),
            None if paths.is_empty() => "a rule with no `path` lacks".into(),
            None => return Ok(source),
        };
        let name = name.escape_debug();
        Err(setting
            .fault(format!("{lacking} the parameter of param:{name}; give each path a {{{name}}}")))
    }

    fn limit(&mut self, paths: &[Pattern]) -> Result<Limit, Fault> {
        match (self.settings.get("quota"), self.settings.get("slots")) {
            (Some(given), None) => Ok(Limit::Rate(RateLimit {
                quota: quota(given)?,
                plans: self.plans(paths, "{ pro = \"1000/min\" }", quota)?,
                lockout: self.settings.read("lockout", lockout)?,
                fetches_ahead: self.flag("fetch_ahead")?,
            })),
            (None, Some(given)) => {
                self.forbid(
                    &["lockout", "fetch_ahead"],
                    "is for a rule with a `quota`; remove it",
                )?;
                let is_adaptive =
                    given.as_text().is_some_and(|it| it.eq_ignore_ascii_case("adaptive"));
                Ok(Limit::Slots(SlotLimit {
                    slots: (!is_adaptive).then(|| given.count(SLOTS)).transpose()?,
                    plans: self
                        .plans(paths, "{ pro = 10 }", |it| it.count("a whole number of slots"))?,
                }))
            }
            (Some(_), Some(slots)) => {
                Err(slots.fault("a rule has a `quota` or `slots`, not both; make two rules of it"))
            }
            (None, None) => Err(self.lacks("a limit; add quota = \"100/min\" or slots = 10")),
        }
    }

    fn plans<T: Copy + PartialEq>(
        &mut self,
        paths: &[Pattern],
        example: &str,
        read: fn(Setting<'_>) -> Result<T, Fault>,
    ) -> Result<Option<Plans<T>>, Fault> {
        let (by, quotas) = match (self.settings.get("by"), self.settings.get("quotas")) {
            (Some(by), Some(quotas)) => (by, quotas),
            (None, None) => return Ok(None),
            (Some(by), None) => return Err(by.fault(format!("`by` needs quotas = {example}"))),
            (None, Some(quotas)) => {
                return Err(quotas
                    .fault("`quotas` needs a `by` that finds the plan, such as by = \"plan\""));
            }
        };
        let (source, mut values) = (self.source(by, paths)?, HashMap::new());
        if source.origin == Origin::All {
            return Err(by.fault("\"all\" tells no plans apart; use another source for `by`"));
        }
        for plan in quotas.entries(example)? {
            plan.check_encoding(plan.name)?;
            if plan.table("").is_ok() {
                return Err(
                    plan.fault("a plan's name that has a dot needs quotes, as in { \"v1.0\" = … }")
                );
            }
            let fault = |why| {
                plan.fault(format!("the plan {} {why}, under by = \"{source}\"", quoted(plan.name)))
            };
            if values.insert(source.key_for(plan.name).map_err(fault)?, read(plan)?).is_some() {
                return Err(fault("is the same as an earlier one"));
            }
        }
        Ok(Some(Plans::new(source, values)))
    }
}

fn quota(setting: Setting<'_>) -> Result<Quota, Fault> {
    let text = setting.text(QUOTA)?;
    if text.len() > 200 {
        return Err(setting.fault(format!("the quota {} is too long; use {QUOTA}", quoted(text))));
    }
    let in_a_file = |error: Error| error.to_string().replace(", in RateLimitLayer::all", "");
    text.parse().map_err(|error| setting.fault(in_a_file(error)))
}

fn lockout(setting: Setting<'_>) -> Result<(Duration, Duration), Fault> {
    const EXAMPLE: &str = "the first time and the longest, such as [\"5min\", \"1h\"]";
    match setting.each(EXAMPLE, Setting::time)?[..] {
        [only] if !only.is_zero() => Ok((only, only)),
        [first, longest] if !first.is_zero() && first <= longest => Ok((first, longest)),
        _ => Err(setting.fault(format!("`lockout` takes {EXAMPLE}, in that order and above zero"))),
    }
}
