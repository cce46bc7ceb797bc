//! A count that errs towards being full, so that whatever fits in it fits in the limiter's.

use crate::rule::{Algorithm, Plan, Plans, Rule};

/// A cold key pays up to so many intervals for a token.
const COLD: f64 = 3.0;

#[derive(Clone)]
pub struct Books {
    rule: Rule,
    pub now: f64,
    /// A meter's debt, in tokens.
    owed: f64,
    /// The plan of the latest charge, and those that may have applied since.
    used_under: Plan,
    since: Plans,
    /// A window's charges: when, how much and whose. Each counts for a whole period, since a fixed
    /// window may have opened at any time.
    grants: Vec<(f64, f64, Option<usize>)>,
}

impl Books {
    pub fn new(rule: Rule) -> Self {
        let (since, grants) = (Plans::default(), Vec::new());
        Self { rule, now: 0.0, owed: 0.0, used_under: 0, since, grants }
    }

    pub fn note(&mut self, plans: Plans) {
        self.since = self.since.or(plans);
    }

    /// A faster rate holds from the first request under it.
    pub fn ask_under(&mut self, plan: Plan) {
        if plan >= self.used_under {
            (self.used_under, self.since) = (plan, Plans::only(plan));
        }
    }

    /// After a fall, what the new plan cannot hold drains at the old rate, and the rest at the new.
    fn slopes(&self) -> (f64, f64, f64) {
        let slower = self.since.below(self.used_under);
        let knee = slower.highest().map_or(0.0, |plan| self.rule.may_owe(plan, 0.0));
        let rate = |plan| self.rule.rate(plan);
        (rate(self.used_under), knee, rate(slower.lowest().unwrap_or(self.used_under)))
    }

    pub fn advance_to(&mut self, time: f64) {
        let (fast, knee, slow) = self.slopes();
        let passed = time - self.now;
        let above = ((self.owed - knee).max(0.0) / fast).min(passed);
        self.owed = (self.owed - above * fast - (passed - above) * slow).max(0.0);
        self.grants.retain(|(at, ..)| at + self.rule.period as f64 > time);
        self.now = time;
    }

    pub fn wait(&self, cost: u64, plan: Plan) -> f64 {
        if self.rule.is_meter() {
            let ((fast, knee, slow), level) = (self.slopes(), self.rule.may_owe(plan, cost as f64));
            let above = (self.owed - knee.max(level)).max(0.0);
            return above / fast + (self.owed - above - level).max(0.0) / slow;
        }
        let mut room = self.rule.counts[plan] as f64 - cost as f64;
        let last_to_expire = self.grants.iter().rev().find(|(_, cost, _)| {
            room -= cost;
            room < 0.0
        });
        last_to_expire.map_or(0.0, |(at, ..)| at + self.rule.period as f64 - self.now)
    }

    pub fn charge(&mut self, cost: u64, plan: Plan, whose: Option<usize>) {
        let weight = if matches!(self.rule.algorithm, Algorithm::WarmUp(_)) { COLD } else { 1.0 };
        (self.used_under, self.since) = (plan, Plans::only(plan));
        match self.rule.is_meter() {
            true => self.owed += weight * cost as f64,
            false => self.grants.push((self.now, cost as f64, whose)),
        }
    }

    /// A warm key pays less than `charge` takes, and a request that goes shows that all before it
    /// are paid for.
    pub fn trust_warmth(&mut self, largest_cost: u64) {
        if let Algorithm::WarmUp(_) = self.rule.algorithm {
            self.owed = self.owed.min(COLD * largest_cost as f64);
        }
    }

    pub fn refund(&mut self, tokens: f64, whose: usize) {
        self.owed = (self.owed - tokens).max(0.0);
        self.grants.iter_mut().filter(|it| it.2 == Some(whose)).for_each(|it| it.1 -= tokens);
    }

    pub fn clear(&mut self) {
        (self.owed, self.grants) = (0.0, Vec::new());
    }
}
