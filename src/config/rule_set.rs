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
    matching::Matcher,
    setup::{Limiter, Setup},
};
use crate::{
    error::Error,
    layer::{
        head::Head,
        stack::{Chosen, Ruling, Stack},
    },
    limiter::log_overridden,
};

/// Of a rule's settings in a log line.
const LONGEST_LOGGED: usize = 1_000;

pub(super) struct RuleSet {
    matcher: Matcher,
    stack: Arc<Stack>,
    /// By position.
    have_matched: Vec<Arc<AtomicBool>>,
    pub(super) by_name: BTreeMap<String, Running>,
    /// Rules that lost their place in an outage. They are kept so that Redis still hears what they admitted,
    /// and so that one which comes back goes on from there.
    retired: BTreeMap<String, Running>,
    for_all_rules: String,
}

#[derive(Clone)]
pub(super) struct Running {
    pub(super) rule: FileRule,
    settings: String,
    pub(super) limiter: Limiter,
    has_matched: Arc<AtomicBool>,
}

/// Whatever the order of the file. Slots are taken from the narrowest rule to the widest, so that a request
/// which waits for its own does not hold one of everybody's.
fn precedence(rule: &FileRule) -> impl Ord + use<> {
    let width = (rule.is_adaptive(), rule.is_for_everybody(), rule.scope.paths.is_empty());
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
        let (mut rates, mut slots) = (Vec::new(), Vec::new());
        let (mut have_matched, mut by_name) = (Vec::new(), BTreeMap::new());
        for &rule in &rules {
            let running = Running::new(rule, setup, earlier)?;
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
            retired: earlier.map(|earlier| earlier.retired_by(&by_name)).unwrap_or_default(),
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

    /// The one whose limiter a later `rule` keeps.
    fn forerunner_of(&self, rule: &FileRule) -> Option<&Running> {
        let namesakes = [&self.by_name, &self.retired].map(|rules| rules.get(&rule.name));
        namesakes.into_iter().flatten().find(|it| rule.counts_like(&it.rule))
    }

    fn retired_by(&self, later: &BTreeMap<String, Running>) -> BTreeMap<String, Running> {
        let is_kept = |old: &Running| {
            later.get(&old.rule.name).is_some_and(|it| it.rule.counts_like(&old.rule))
        };
        let all = self.retired.iter().chain(&self.by_name);
        let owing = all.filter(|(_, old)| old.limiter.is_in_outage() && !is_kept(old));
        owing.map(|(name, old)| (name.clone(), old.clone())).collect()
    }

    /// The rules that keep a limiter of the `earlier` set under other settings, each after its forerunner.
    pub(super) fn to_retune<'a>(&'a self, earlier: &'a Self) -> Vec<(&'a Running, &'a Running)> {
        let both =
            self.by_name.values().filter_map(|now| Some((earlier.forerunner_of(&now.rule)?, now)));
        both.filter(|(was, now)| was.settings != now.settings).collect()
    }

    pub(super) fn log_changes_from(&self, earlier: &Self) {
        let short = |text: &str| text[..text.floor_char_boundary(LONGEST_LOGGED)].to_owned();
        for (rule, running) in &self.by_name {
            match earlier.by_name.get(rule) {
                None => {
                    tracing::info!(target: "tower_weir", rule, now = %short(&running.settings), "a rule was added");
                }
                Some(old) if old.settings == running.settings => continue,
                Some(old) => {
                    let keeps_counts = earlier.forerunner_of(&running.rule).is_some();
                    let (was, now) = (short(&old.settings), short(&running.settings));
                    tracing::info!(target: "tower_weir", rule, keeps_counts, %was, %now, "a rule was changed");
                }
            }
            if running.limiter.is_overridden() {
                log_overridden(rule);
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
    fn new(rule: &FileRule, setup: &Setup, earlier: Option<&RuleSet>) -> Result<Self, Error> {
        let kept = earlier.and_then(|earlier| earlier.forerunner_of(rule));
        let namesake = earlier.and_then(|earlier| earlier.by_name.get(&rule.name));
        let for_the_same_requests = namesake.filter(|it| it.rule.scope == rule.scope);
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
