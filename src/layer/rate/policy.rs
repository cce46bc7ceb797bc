//! What a rate layer was told: its rules and its options.

use std::{collections::HashSet, fmt, sync::Arc};

use http::response::Parts;
use smallvec::SmallVec;

use super::{
    headers::{QuotaHeaders, Stamp},
    rule::{PlacedRule, Rule},
};
use crate::{
    algorithm::{Budget, Patience, Wants},
    error::Error,
    layer::{responder::Responder, selector::Extractor, warnings::Warnings},
};

/// More rules than this put their list on the heap.
pub(super) const RULES_ON_THE_STACK: usize = 8;

/// The positions of the rules that a request is to be read by, in order.
pub(crate) type Chosen = SmallVec<[u32; RULES_ON_THE_STACK]>;

type RefundIf = dyn Fn(&Parts) -> bool + Send + Sync;

#[derive(Clone)]
pub(in crate::layer) struct LayerPolicy {
    pub(in crate::layer) rules: Arc<[PlacedRule]>,
    pub(super) every_position: Chosen,
    pub(super) patience: Patience,
    pub(super) responder: Responder,
    pub(super) dialect: Option<QuotaHeaders>,
    pub(super) exposes_charges: bool,
    pub(super) refund_if: Option<Arc<RefundIf>>,
    /// What those three need to be told.
    pub(super) wants: Wants,
    pub(super) exempt: Option<Extractor<bool>>,
    pub(super) warnings: Arc<Warnings>,
}

impl LayerPolicy {
    pub(super) fn new(rules: impl IntoIterator<Item = Rule>) -> Result<Self, Error> {
        let rules: Arc<[_]> = rules.into_iter().zip(1..).map(|(rule, at)| rule.place(at)).collect();
        let (names, mut seen) =
            (Vec::from_iter(rules.iter().map(|it| it.limiter.name())), HashSet::new());
        if let Some(name) = names.iter().find(|name| !seen.insert(**name)) {
            return Err(Error::config(format!(
                "two limiters in one layer are named {name:?}; give each rule a limiter with a name \
                 of its own"
            )));
        }
        Ok(Self {
            warnings: Warnings::new(names.join(", ")),
            every_position: (0..).take(rules.len()).collect(),
            rules,
            patience: Patience::IN_QUEUE,
            responder: Responder::default(),
            dialect: None,
            exposes_charges: false,
            refund_if: None,
            wants: Wants::Verdict,
            exempt: None,
        })
    }

    pub(super) fn change(&mut self, change: impl FnOnce(&mut Self)) {
        change(self);
        self.wants = match self.refund_if {
            _ if self.dialect.is_some() || self.exposes_charges => Wants::Budget,
            Some(_) => Wants::Receipt,
            None => Wants::Verdict,
        };
    }

    #[inline(always)]
    pub(super) fn rules_at(
        &self,
        chosen: &[u32],
    ) -> impl DoubleEndedIterator<Item = &PlacedRule> + ExactSizeIterator {
        chosen.iter().map(|position| &self.rules[*position as usize])
    }

    /// A dry run is nothing for clients to slow down for, so it is left out.
    #[inline]
    pub(super) fn stamp(
        &self,
        rule: &PlacedRule,
        budget: Option<&Budget>,
        next: Option<Stamp>,
    ) -> Option<Stamp> {
        let Some((dialect, budget)) = self.dialect.zip(budget) else { return next };
        if rule.limiter.is_dry_run() {
            next
        } else {
            Some(Stamp::new(dialect, &rule.usual_policy, budget, next))
        }
    }
}

impl fmt::Debug for LayerPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.rules.iter().map(|rule| &rule.limiter)).finish()
    }
}
