//! What a rate layer decides about a request.

use std::{fmt, sync::Arc};

use http::{Response, StatusCode};

use super::{
    Charges, QuotaHeaders, Rule,
    headers::Stamp,
    rule::{Demand, PlacedRule},
};
use crate::{
    algorithm::{Budget, Patience},
    error::Error,
    layer::{body::OwnBody, exchange::Decision, head::Head, responder::Responder},
    limiter::rate::{Booking, Claim, Terms},
    name::Name,
    refusal::Refusal,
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
    Answer(Response<OwnBody>),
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

    #[inline]
    pub(super) fn rule_on(&self, head: &mut Head) -> Ruling {
        match &*self.rules {
            [rule] if !self.exposes_charges => self.rule_by_one(rule, head),
            _ => self.rule_by_all(head),
        }
    }

    /// One rule has nothing to take back, so it needs no booking.
    #[inline(always)]
    fn rule_by_one(&self, rule: &PlacedRule, head: &mut Head) -> Ruling {
        let demand = rule.demand(head);
        if let Some(mistake) = head.mistake.get() {
            return Ruling::Answer(self.responder.report(mistake, head));
        }
        let Demand { key, cost, quota } = match demand {
            Ok(Some(demand)) => demand,
            Ok(None) => return Ruling::Admit(None),
            Err(refusal) => return Ruling::Answer(self.responder.refuse(&refusal, head)),
        };
        let limiter = &rule.limiter;
        match limiter.decide_at_once(
            &key,
            cost,
            quota.as_ref(),
            self.patience,
            self.dialect.is_some(),
        ) {
            Some((Ok(()), budget)) => Ruling::Admit(
                self.dialect
                    .zip(budget)
                    .map(|(dialect, budget)| Stamp::one(dialect, rule, &budget)),
            ),
            Some((Err(refusal), budget)) => Ruling::Answer(self.refuse(&refusal, budget, head)),
            None => Ruling::Later(Box::new(Booking::new([Claim::new(limiter, key, cost, quota)]))),
        }
    }

    /// Every closure runs before anything is charged, so one that panics leaves no charge behind.
    #[inline(never)]
    fn rule_by_all(&self, head: &mut Head) -> Ruling {
        let mut booking = Booking::new([]);
        for rule in &*self.rules {
            let demand = rule.demand(head);
            if let Some(mistake) = head.mistake.get() {
                return Ruling::Answer(self.responder.report(mistake, head));
            }
            match demand {
                Ok(Some(Demand { key, cost, quota })) => {
                    booking.add(Claim::new(&rule.limiter, key, cost, quota));
                }
                Ok(None) => {}
                Err(refusal) => return Ruling::Answer(self.responder.refuse(&refusal, head)),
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

    fn terms(&self) -> Terms {
        Terms {
            wants_details: self.dialect.is_some() || self.exposes_charges,
            ..Terms::waiting(self.patience)
        }
    }

    fn admit(&self, mut booking: Booking, head: &mut Head) -> Option<Stamp> {
        booking.keep();
        let budgets =
            booking.claims().iter().filter_map(|claim| Some((claim.name(), claim.budget()?)));
        let stamp = self.stamp(budgets);
        if self.exposes_charges {
            head.parts.extensions.get_or_insert_default::<Charges>().add(booking.into_claims());
        }
        stamp
    }

    #[inline(never)]
    fn refuse(
        &self,
        refusal: &Refusal,
        budget: Option<Budget>,
        head: &mut Head,
    ) -> Response<OwnBody> {
        let mut response = self.responder.refuse(refusal, head);
        if let Some(stamp) = self.stamp(budget.map(|budget| (refusal.name(), budget))) {
            stamp.apply(response.headers_mut());
        }
        response
    }

    /// A dry run is nothing for clients to slow down for, so it is left out.
    fn stamp<'a>(&self, budgets: impl IntoIterator<Item = (&'a Name, Budget)>) -> Option<Stamp> {
        let mut stamp = Stamp::new(self.dialect?);
        for (name, budget) in budgets {
            let rule = self.rules.iter().find(|rule| rule.limiter.checked_name() == name);
            if let Some(rule) = rule.filter(|rule| !rule.limiter.is_dry_run()) {
                stamp.add(rule, &budget);
            }
        }
        Some(stamp)
    }
}

impl fmt::Debug for LayerPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.rules.iter().map(|rule| &rule.limiter)).finish()
    }
}
