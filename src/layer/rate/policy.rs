//! What a rate layer decides about a request.

use std::{fmt, sync::Arc};

use http::StatusCode;

use super::{
    Charges, QuotaHeaders, Rule,
    headers::Stamp,
    rule::{Demand, PlacedRule},
};
use crate::{
    algorithm::{Budget, Owed, Patience},
    error::Error,
    layer::{
        exchange::Decision,
        head::Head,
        responder::{Answer, Responder},
        selector::Selection,
    },
    limiter::rate::{Booking, Claim, Terms},
    name::Name,
    refusal::{Reason, Refusal},
};

#[derive(Clone)]
pub(super) struct LayerPolicy {
    rules: Arc<[PlacedRule]>,
    pub(super) patience: Patience,
    pub(super) responder: Responder,
    pub(super) dialect: Option<QuotaHeaders>,
    pub(super) exposes_charges: bool,
}

pub(super) enum Ruling {
    Admit(Option<Stamp>),
    Answer(Answer),
    /// It takes I/O or a wait.
    Later(Box<Booking>),
}

impl LayerPolicy {
    pub(super) fn new(rules: impl IntoIterator<Item = Rule>) -> Result<Self, Error> {
        let rules: Arc<[_]> = rules.into_iter().zip(1..).map(|(rule, at)| rule.place(at)).collect();
        for (index, rule) in rules.iter().enumerate() {
            let name = rule.limiter.name();
            if rules[..index].iter().any(|earlier| earlier.limiter.name() == name) {
                return Err(Error::config(format!(
                    "two limiters in one layer are named {name:?}; give each rule a limiter with \
                     a name of its own"
                )));
            }
        }
        Ok(Self {
            rules,
            patience: Patience::IN_QUEUE,
            responder: Responder::new(StatusCode::TOO_MANY_REQUESTS),
            dialect: None,
            exposes_charges: false,
        })
    }

    /// The only rule, if a request can be decided by it with no booking.
    #[inline]
    pub(super) fn lone_rule(&self) -> Option<&PlacedRule> {
        match &*self.rules {
            [rule] if !self.exposes_charges => Some(rule),
            _ => None,
        }
    }

    /// The commonest request of all. `None` has charged nothing, and calls for `rule_by_one`.
    #[inline(always)]
    pub(super) fn take_usual(rule: &PlacedRule, demand: &Demand, head: &Head) -> Option<Owed> {
        let is_usual = demand.selection == Selection::Count
            && demand.quota.is_none()
            && head.mistake.get().is_none();
        if is_usual { rule.limiter.take_usual(&demand.key, demand.cost) } else { None }
    }

    /// One rule has nothing to take back, so it needs no booking.
    pub(super) fn rule_by_one(&self, rule: &PlacedRule, demand: Demand, head: &mut Head) -> Ruling {
        match self.is_counted(rule, &demand, head) {
            Ok(true) => {}
            Ok(false) => return Ruling::Admit(None),
            Err(answer) => return Ruling::Answer(answer),
        }
        let (limiter, Demand { key, cost, quota, .. }) = (&rule.limiter, demand);
        match limiter.decide_at_once(
            &key,
            cost,
            quota.as_ref(),
            self.patience,
            self.dialect.is_some(),
        ) {
            Some((Ok(()), budget)) => {
                Ruling::Admit(budget.and_then(|budget| self.stamp(rule, &budget, None)))
            }
            Some((Err(refusal), budget)) => Ruling::Answer(self.refuse(&refusal, budget, head)),
            None => Ruling::Later(Box::new(Booking::new([Claim::new(limiter, key, cost, quota)]))),
        }
    }

    /// Every closure runs before anything is charged, so one that panics leaves no charge behind.
    pub(super) fn rule_by_all(&self, head: &mut Head) -> Ruling {
        let mut booking = Booking::new([]);
        for rule in &*self.rules {
            let mut demand = Demand::unread();
            rule.read(head, &mut demand);
            match self.is_counted(rule, &demand, head) {
                Ok(true) => {
                    booking.add(Claim::new(&rule.limiter, demand.key, demand.cost, demand.quota))
                }
                Ok(false) => {}
                Err(answer) => return Ruling::Answer(answer),
            }
        }
        match booking.book_at_once(self.terms()) {
            Some(Ok(())) if booking.delay().is_zero() => Ruling::Admit(self.admit(booking, head)),
            Some(Err(denial)) => Ruling::Answer(self.refuse(&denial.refusal, denial.budget, head)),
            _ => Ruling::Later(Box::new(booking)),
        }
    }

    pub(super) fn decide_later(
        self: &Arc<Self>,
        booking: Booking,
        mut head: Head,
    ) -> Decision<Option<Stamp>> {
        let (policy, turn) = (Arc::clone(self), booking.turn(self.terms()));
        Box::pin(async move {
            match turn.await {
                Ok(booking) => {
                    let stamp = policy.admit(booking, &mut head);
                    Ok((head.parts, stamp))
                }
                Err(denial) => Err(policy.refuse(&denial.refusal, denial.budget, &mut head)),
            }
        })
    }

    fn is_counted(
        &self,
        rule: &PlacedRule,
        demand: &Demand,
        head: &mut Head,
    ) -> Result<bool, Answer> {
        if let Some(mistake) = head.mistake.get() {
            return Err(self.responder.report(mistake, head));
        }
        if demand.selection == Selection::RefuseMissing {
            let refusal = Refusal::new(rule.limiter.checked_name(), Reason::MissingKey);
            rule.limiter
                .enforce(refusal)
                .map_err(|refusal| self.responder.refuse(&refusal, head))?;
        }
        Ok(demand.selection == Selection::Count)
    }

    /// Out of line, so that a layer without quota headers carries none of their code.
    #[inline(never)]
    pub(super) fn stamp_usual(&self, rule: &PlacedRule, owed: Owed) -> Option<Stamp> {
        self.stamp(rule, &owed.budget(rule.limiter.built_in_quota()), None)
    }

    fn terms(&self) -> Terms {
        Terms {
            wants_details: self.dialect.is_some() || self.exposes_charges,
            ..Terms::waiting(self.patience)
        }
    }

    fn admit(&self, mut booking: Booking, head: &mut Head) -> Option<Stamp> {
        booking.keep();
        let claims = booking.claims().iter().rev();
        let stamp =
            claims.fold(None, |next, claim| self.stamp_by_name(claim.name(), claim.budget(), next));
        if self.exposes_charges {
            head.parts.extensions.get_or_insert_default::<Charges>().add(booking.into_claims());
        }
        stamp
    }

    #[inline(never)]
    fn refuse(&self, refusal: &Refusal, budget: Option<Budget>, head: &mut Head) -> Answer {
        let mut response = self.responder.refuse(refusal, head);
        if let Some(stamp) = self.stamp_by_name(refusal.name(), budget, None) {
            stamp.apply(response.headers_mut());
        }
        response
    }

    fn stamp_by_name(
        &self,
        name: &Name,
        budget: Option<Budget>,
        next: Option<Stamp>,
    ) -> Option<Stamp> {
        let rule = || self.rules.iter().find(|rule| rule.limiter.checked_name() == name);
        match budget.and_then(|budget| Some((rule()?, budget))) {
            Some((rule, budget)) => self.stamp(rule, &budget, next),
            None => next,
        }
    }

    /// A dry run is nothing for clients to slow down for, so it is left out.
    #[inline(always)]
    fn stamp(&self, rule: &PlacedRule, budget: &Budget, next: Option<Stamp>) -> Option<Stamp> {
        match self.dialect {
            Some(dialect) if !rule.limiter.is_dry_run() => {
                Some(Stamp::new(dialect, rule, budget, next))
            }
            _ => next,
        }
    }
}

impl fmt::Debug for LayerPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.rules.iter().map(|rule| &rule.limiter)).finish()
    }
}
