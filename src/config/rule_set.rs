//! The rules of one file, ready for requests, and what they take over from the file before.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use super::{
    file::{FileRule, Limit, LimitsFile},
    keys::Origin,
    matching::Matcher,
    setup::{Limiter, Setup},
};
use crate::{
    error::Error,
    layer::{
        head::Head,
        stack::{Chosen, Ruling, Stack},
    },
};

/// Of a rule's settings in a log line.
const LONGEST_LOGGED: usize = 1_000;

pub(super) struct RuleSet {
    matcher: Matcher,
    stack: Arc<Stack>,
    /// By position.
    have_matched: Vec<Arc<AtomicBool>>,
    pub(super) by_name: BTreeMap<String, Running>,
    for_all_rules: String,
}

pub(super) struct Running {
    pub(super) rule: FileRule,
    settings: String,
    pub(super) limiter: Limiter,
    has_matched: Arc<AtomicBool>,
}

/// Whatever the order of the file. Slots are taken from the narrowest rule to the widest, so that a request
/// which waits for its own does not hold one of everybody's.
fn precedence(rule: &FileRule) -> impl Ord + use<> {
    let is_for_everybody = rule.key.iter().all(|source| source.origin == Origin::All);
    let width = (rule.is_adaptive(), is_for_everybody, rule.scope.paths.is_empty());
    (rule.quota().is_none().then_some(width), rule.name.clone())
}

impl RuleSet {
    /// It changes nothing in the `earlier` one, so the limiters that it keeps are still to be retuned.
    pub(super) fn new(
        file: &LimitsFile,
        setup: &Setup,
        earlier: Option<&Self>,
    ) -> Result<Self, Error> {
        setup.check(file)?;
        let mut rules = Vec::from_iter(&file.rules);
        rules.sort_by_cached_key(|rule| precedence(rule));
        let (mut rates, mut slots, mut have_matched, mut by_name) =
            <(Vec<_>, Vec<_>, Vec<_>, BTreeMap<_, _>)>::default();
        for &rule in &rules {
            let running =
                Running::new(rule, setup, earlier.and_then(|it| it.by_name.get(&rule.name)))?;
            match (&rule.limit, &running.limiter) {
                (Limit::Rate(rate), Limiter::Rate(it)) => {
                    rates.push(setup.rate_rule((rule, rate), it, file)?)
                }
                (Limit::Slots(limit), Limiter::Slots(it)) => {
                    slots.push(setup.slot_layer((rule, limit), it, file)?)
                }
                _ => unreachable!("a rule keeps only a limiter of its own kind"),
            }
            have_matched.push(Arc::clone(&running.has_matched));
            by_name.insert(rule.name.clone(), running);
        }
        Ok(Self {
            matcher: Matcher::new(
                rules.iter().map(|it| &it.scope),
                &file.exempt,
                file.proxies.clone(),
            )?,
            stack: Arc::new(Stack::new(
                setup.rate_layer(rates, file)?,
                slots,
                setup.exposes_permit,
            )),
            have_matched,
            by_name,
            for_all_rules: file.for_all_rules.clone(),
        })
    }

    #[inline]
    pub(super) fn rule_on(&self, request: &mut Head) -> Ruling {
        let mut chosen = Chosen::new();
        self.matcher.choose(request, &mut chosen);
        for has_matched in chosen.iter().map(|position| &self.have_matched[*position as usize]) {
            // A write would slow down all the other threads.
            if !has_matched.load(Relaxed) {
                has_matched.store(true, Relaxed);
            }
        }
        self.stack.rule_on(&chosen, request)
    }

    /// The rules that differ from those of their name in an `earlier` set, each after that one.
    pub(super) fn changed_from<'a>(&'a self, earlier: &'a Self) -> Vec<(&'a Running, &'a Running)> {
        let both =
            self.by_name.iter().filter_map(|(name, now)| Some((earlier.by_name.get(name)?, now)));
        both.filter(|(was, now)| was.settings != now.settings).collect()
    }

    pub(super) fn log_changes_from(&self, earlier: &Self) {
        let short = |text: &str| text[..text.floor_char_boundary(LONGEST_LOGGED)].to_owned();
        for (rule, now) in
            self.by_name.iter().filter(|(name, _)| !earlier.by_name.contains_key(*name))
        {
            tracing::info!(target: "tower_weir", rule, now = %short(&now.settings), "a rule was added");
        }
        for (was, now) in self.changed_from(earlier) {
            let (rule, keeps_counts) = (now.rule.name(), now.rule.counts_like(&was.rule));
            let (was, settings) = (short(&was.settings), short(&now.settings));
            tracing::info!(target: "tower_weir", rule, keeps_counts, %was, now = %settings, "a rule was changed");
            if now.limiter.is_overridden() {
                tracing::warn!(
                    target: "tower_weir", rule,
                    "a quota or limit that was set while running stands in front of the file's; clear it \
                     for the file's to apply"
                );
            }
        }
        for (rule, was) in
            earlier.by_name.iter().filter(|(name, _)| !self.by_name.contains_key(*name))
        {
            tracing::info!(target: "tower_weir", rule, was = %short(&was.settings), "a rule was removed");
        }
        if self.for_all_rules != earlier.for_all_rules {
            let (was, now) = (short(&earlier.for_all_rules), short(&self.for_all_rules));
            tracing::info!(target: "tower_weir", %was, %now, "the settings for all rules were changed");
        }
    }
}

impl Running {
    fn new(rule: &FileRule, setup: &Setup, earlier: Option<&Self>) -> Result<Self, Error> {
        let kept = earlier.filter(|earlier| rule.counts_like(&earlier.rule));
        let for_the_same_requests = earlier.filter(|earlier| earlier.rule.scope == rule.scope);
        Ok(Self {
            rule: rule.clone(),
            settings: rule.to_string(),
            limiter: kept.map_or_else(|| setup.limiter(rule), |kept| Ok(kept.limiter.clone()))?,
            has_matched: for_the_same_requests
                .map(|it| Arc::clone(&it.has_matched))
                .unwrap_or_default(),
        })
    }

    pub(super) fn has_matched(&self) -> bool {
        self.has_matched.load(Relaxed)
    }
}
