//! The part of a history that bears on one key under one rule.

use crate::{
    Ms, NEVER,
    history::{Call, History, Order, Span},
    rule::{Algorithm, Plan, Plans, Rule},
    script::{SetUp, What},
};

pub struct Count<'a> {
    pub history: &'a History,
    pub set_up: &'a SetUp,
    pub rule_number: usize,
    pub rule: Rule,
    pub calls: Vec<&'a Call>,
    pub orders: Vec<&'a Order>,
    pub largest_cost: u64,
    /// The plans that may apply, from each of these times on.
    pub plans: Vec<(Ms, Plans)>,
}

impl History {
    pub fn counts(&self) -> Vec<Count<'_>> {
        let ids = [(0, 0), (0, 1), (1, 0)].into_iter();
        ids.filter_map(|(rule_number, key)| Count::new(self, rule_number, key)).collect()
    }
}

impl<'a> Count<'a> {
    fn new(history: &'a History, rule_number: usize, key: u64) -> Option<Self> {
        let is_first = rule_number == 0;
        let counts =
            |it: &&Call| if is_first { it.ask.key == key } else { it.ask.under_both_rules };
        let applies = |it: &&Order| it.key == key || matches!(it.what, What::SetQuota(_));
        let calls: Vec<_> = history.calls.iter().filter(counts).collect();
        let mut count = Self {
            history,
            set_up: &history.set_up,
            rule_number,
            rule: *history.set_up.rules.get(rule_number)?,
            largest_cost: calls.iter().map(|call| call.ask.cost).max()?,
            calls,
            orders: history.orders.iter().filter(|_| is_first).filter(applies).collect(),
            plans: Vec::new(),
        };
        count.plans = count.find_plans();
        Some(count)
    }

    /// When each value of a setting may be in force on some node.
    fn setting<T>(&self, first: T, value: impl Fn(What) -> Option<T>) -> Vec<(Span, T)> {
        let sets = || self.orders.iter().filter_map(|it| Some((*it, value(it.what)?)));
        let replaced = |from: Ms| {
            let later = sets().filter(|(order, _)| order.at >= from && !order.has_failed);
            later.map(|(order, _)| self.history.noticed(order)).min().unwrap_or(NEVER)
        };
        let set = sets().map(|(order, value)| (Span(order.at, replaced(order.end + 1)), value));
        set.chain([(Span(0, replaced(0)), first)]).collect()
    }

    fn find_plans(&self) -> Vec<(Ms, Plans)> {
        let for_key = self.setting(None, |what| match what {
            What::SetQuotaForKey(plan) => Some(plan),
            _ => None,
        });
        let brought = |call: &&Call| {
            let ends = call.cancelled().map_or(call.life().1, |cancelled| cancelled.1);
            let until = ends.max(call.settled.map_or(0, |span| span.1));
            let plan = call.ask.plan.filter(|_| self.rule_number == 0)?;
            Some((Span(call.at, until + self.set_up.round_trip()), plan))
        };
        let mut others: Vec<(Span, Plan)> = self.calls.iter().filter_map(brought).collect();
        if others.is_empty() {
            others = self.setting(self.rule.built_in, |what| match what {
                What::SetQuota(plan) => Some(plan),
                _ => None,
            });
        }
        let spans = for_key.iter().map(|it| it.0).chain(others.iter().map(|it| it.0));
        let edges = spans.chain(self.history.troubles()).flat_map(|span| [span.0, span.1 + 1]);
        let mut times: Vec<_> = edges.filter(|time| *time < NEVER).collect();
        times.sort_unstable();
        let plans_at = |time| {
            // A node that is cut off may not know of the key's quota.
            if for_key.len() > 1 && self.history.is_troubled(Span(time, time)) {
                return Plans::ALL;
            }
            let others = others.iter().filter(|it| it.0.holds(time));
            let others = others.fold(Plans::default(), |all, it| all.or(Plans::only(it.1)));
            let for_key = for_key.iter().filter(|it| it.0.holds(time));
            for_key.fold(Plans::default(), |all, it| all.or(it.1.map_or(others, Plans::only)))
        };
        let mut plans: Vec<_> = times.into_iter().map(|time| (time, plans_at(time))).collect();
        plans.dedup_by_key(|(_, plans)| *plans);
        plans
    }

    pub fn plans_in(&self, span: Span) -> Plans {
        let first = self.plans.partition_point(|(from, _)| *from <= span.0).saturating_sub(1);
        let inside = self.plans[first..].iter().take_while(|(from, _)| *from <= span.1);
        inside.fold(Plans::default(), |all, (_, plans)| all.or(*plans))
    }

    /// Whether an order may take effect in `span`, or more than one plan may apply.
    pub fn changes_in(&self, span: Span) -> bool {
        let meets = |order: &&Order| Span(order.at, self.history.noticed(order)).meets(span);
        self.orders.iter().any(meets) || !self.plans_in(span).is_certain()
    }

    /// When some node may hold the key for blocked.
    pub fn blocks(&self) -> impl Iterator<Item = Span> {
        self.orders.iter().filter_map(|block| {
            let What::Block(lasts) = block.what else { return None };
            let lifts = |it: &&&Order| it.what == What::Unblock && it.at > block.end;
            let lifts = self.orders.iter().filter(lifts).filter(|order| !order.has_failed);
            let ends = block.end + lasts + self.set_up.round_trip();
            Some(Span(block.at, lifts.map(|it| self.history.noticed(it)).fold(ends, Ms::min)))
        })
    }

    /// Whether its turn is booked when it comes, so that nothing moves it.
    pub fn books_on_arrival(&self, call: &Call) -> bool {
        call.is_reservation() || self.rule.queue_time(0).is_some()
    }

    /// Whether the other rule may have held it back after this one had counted it.
    pub fn may_wait_elsewhere(&self, call: &Call) -> bool {
        call.ask.under_both_rules && (self.rule_number == 1 || self.set_up.has_two_tight_rules())
    }

    pub fn is_counter(&self) -> bool {
        matches!(self.rule.algorithm, Algorithm::Fixed | Algorithm::Calendar)
    }

    pub fn has_mixed_costs(&self) -> bool {
        self.calls.iter().any(|call| call.ask.cost != self.largest_cost)
    }
}
