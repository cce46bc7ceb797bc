//! What a rate layer does with a request: it reads the rules into a list, and acts on the decision.

use std::{slice, sync::Arc};

use http::Request;
use smallvec::SmallVec;
use tower::Service;

use super::{
    notes::{Extras, Notes},
    policy::{LayerPolicy, RULES_ON_THE_STACK},
    rule::PlacedRule,
};
use crate::{
    algorithm::Wants,
    layer::{
        exchange::{Decision, Exchange, HttpExchange},
        head::Head,
        responder::Answer,
        selector::Selection,
    },
    limiter::rate::{Claim, Demand, Next, PendingRequest, Stage, decide},
    refusal::Refusal,
};

pub(in crate::layer) enum Ruling {
    Admit(Option<Extras>),
    Answer(Answer),
    Later(Box<PendingRequest<'static>>),
}

impl LayerPolicy {
    #[inline(always)]
    pub(super) fn call<S: Service<Request<B>> + Clone, B>(
        self: &Arc<Self>,
        inner: &mut S,
        request: Request<B>,
    ) -> HttpExchange<S, B, Notes> {
        let (parts, body) = request.into_parts();
        let mut head = Head::from(parts);
        match self.rule_on(&mut head) {
            Ruling::Admit(extras) => {
                let notes = self.notes(extras, &head);
                Exchange::calling(inner.call(Request::from_parts(head.parts, body)), notes)
            }
            Ruling::Answer(response) => Exchange::answer(inner, response),
            Ruling::Later(pending) => Exchange::wait(inner, body, self.finish(*pending, head)),
        }
    }

    /// Every closure runs before anything is charged, so one that panics leaves no charge behind.
    #[inline(always)]
    fn rule_on(self: &Arc<Self>, head: &mut Head) -> Ruling {
        if self.exempt.as_ref().is_some_and(|exempt| exempt(head)) {
            return self.let_pass(head);
        }
        match &*self.rules {
            [rule] => self.rule_on_one(rule, &[0], head),
            _ => self.rule_on_several(&self.every_position, head),
        }
    }

    /// For a caller that knows which rules apply.
    #[cfg(feature = "config")]
    #[inline(always)]
    pub(in crate::layer) fn rule_on_chosen(
        self: &Arc<Self>,
        chosen: &[u32],
        head: &mut Head,
    ) -> Ruling {
        match *chosen {
            [] => self.let_pass(head),
            [only] => self.rule_on_one(&self.rules[only as usize], chosen, head),
            _ => self.rule_on_several(chosen, head),
        }
    }

    #[inline(always)]
    fn rule_on_one(self: &Arc<Self>, rule: &PlacedRule, chosen: &[u32], head: &mut Head) -> Ruling {
        let mut demand = rule.blank_demand();
        if let Some(answer) = self.read(rule, head, &mut demand) {
            return Ruling::Answer(answer);
        }
        let (is_plain, patience) =
            (self.wants == Wants::Verdict, rule.patience.unwrap_or(self.patience));
        let Some(decision) = is_plain.then(|| demand.decide_at_once(patience)).flatten() else {
            return self.rule_in_full(chosen, slice::from_ref(&demand), head);
        };
        rule.watch_quota(demand.subject.fingerprint, demand.subject.given.as_ref());
        match decision {
            Ok(()) => Ruling::Admit(None),
            Err(refusal) => {
                Ruling::Answer(self.responder.refuse(&refusal, &demand.subject.key, head))
            }
        }
    }

    #[inline(never)]
    fn rule_on_several(self: &Arc<Self>, chosen: &[u32], head: &mut Head) -> Ruling {
        let blank = |position: &u32| self.rules[*position as usize].blank_demand();
        // An array is written in place, while a list copies each entry in.
        match chosen {
            [a, b] => self.rule_with(chosen, &mut [blank(a), blank(b)], head),
            [a, b, c] => self.rule_with(chosen, &mut [blank(a), blank(b), blank(c)], head),
            more => self.rule_with(
                chosen,
                &mut more.iter().map(blank).collect::<SmallVec<[_; RULES_ON_THE_STACK]>>(),
                head,
            ),
        }
    }

    #[inline(always)]
    fn rule_with(
        self: &Arc<Self>,
        chosen: &[u32],
        demands: &mut [Demand<'_>],
        head: &mut Head,
    ) -> Ruling {
        for (rule, demand) in self.rules_at(chosen).zip(&mut *demands) {
            if let Some(answer) = self.read(rule, head, demand) {
                return Ruling::Answer(answer);
            }
        }
        if self.wants == Wants::Verdict && Demand::admit_all_at_once(demands) {
            for (rule, it) in self.rules_at(chosen).zip(&*demands).filter(|(_, it)| it.applies) {
                rule.watch_quota(it.subject.fingerprint, it.subject.given.as_ref());
            }
            return Ruling::Admit(None);
        }
        self.rule_in_full(chosen, demands, head)
    }

    /// Gives the layer's answer, if the request gets no further.
    #[inline(always)]
    fn read(&self, rule: &PlacedRule, head: &mut Head, demand: &mut Demand<'_>) -> Option<Answer> {
        let selection = rule.read(head, demand);
        if let Some(mistake) = head.mistake.get() {
            return Some(self.responder.report(mistake, head));
        }
        let refusal =
            (selection == Selection::RefuseMissing).then(|| rule.limiter.refuse_keyless())??;
        Some(self.responder.refuse(&refusal, &demand.subject.key, head))
    }

    #[inline(never)]
    fn rule_in_full(
        self: &Arc<Self>,
        chosen: &[u32],
        demands: &[Demand<'_>],
        head: &mut Head,
    ) -> Ruling {
        let claim = |(rule, demand): (&PlacedRule, _)| {
            Claim::new(demand, rule.patience.unwrap_or(self.patience), self.wants)
        };
        let each = self.rules_at(chosen).zip(demands);
        match (chosen, demands) {
            (&[position], [only]) => {
                self.rule_by(chosen, &mut [claim((&self.rules[position as usize], only))], head)
            }
            _ => self.rule_by(
                chosen,
                &mut each.map(claim).collect::<SmallVec<[_; RULES_ON_THE_STACK]>>(),
                head,
            ),
        }
    }

    /// There is a claim for each rule that is `chosen`.
    fn rule_by(
        self: &Arc<Self>,
        chosen: &[u32],
        claims: &mut [Claim<'_>],
        head: &mut Head,
    ) -> Ruling {
        for (rule, it) in
            self.rules_at(chosen).zip(&*claims).filter(|(_, it)| it.stage != Stage::Skipped)
        {
            rule.watch_quota(it.subject.fingerprint, it.subject.given.as_ref());
        }
        match decide(claims) {
            Next::Go if self.wants == Wants::Verdict => Ruling::Admit(None),
            Next::Go => Ruling::Admit(self.admit(chosen, claims, head)),
            Next::Refuse { claim } => {
                Ruling::Answer(self.refuse(&claims[claim].refusal(), chosen, claims, head))
            }
            next => Ruling::Later(
                PendingRequest::new(claims.iter().map(Claim::detached).collect(), next).into(),
            ),
        }
    }

    fn finish(
        self: &Arc<Self>,
        mut pending: PendingRequest<'static>,
        mut head: Head,
    ) -> Decision<Notes> {
        let policy = Arc::clone(self);
        Box::pin(async move {
            let decision = pending.finish().await;
            let notes =
                policy.act_on(decision, &policy.every_position, &pending.claims, &mut head)?;
            Ok((head.parts, notes))
        })
    }

    /// For a request that had to wait for its `decision`.
    pub(in crate::layer) fn act_on(
        self: &Arc<Self>,
        decision: Result<(), Refusal>,
        chosen: &[u32],
        claims: &[Claim<'_>],
        head: &mut Head,
    ) -> Result<Notes, Answer> {
        decision.map_err(|refusal| self.refuse(&refusal, chosen, claims, head))?;
        let extras = self.admit(chosen, claims, head);
        Ok(self.notes(extras, head))
    }

    #[inline(never)]
    fn let_pass(self: &Arc<Self>, head: &mut Head) -> Ruling {
        match head.mistake.get() {
            Some(mistake) => Ruling::Answer(self.responder.report(mistake, head)),
            None => Ruling::Admit(self.admit(&[], &[], head)),
        }
    }

    #[inline(never)]
    fn refuse(
        &self,
        refusal: &Refusal,
        chosen: &[u32],
        claims: &[Claim<'_>],
        head: &mut Head,
    ) -> Answer {
        let mut ruled = self.rules_at(chosen).zip(claims);
        let named = ruled.find(|(rule, _)| rule.limiter.name() == refusal.limiter());
        let (rule, claim) = named.expect("one of the layer's limiters refused");
        let mut response = self.responder.refuse(refusal, &claim.subject.key, head);
        if self.dialect.is_some()
            && let Some(stamp) = self.stamp(rule, claim.usable_budget().as_ref(), None)
        {
            stamp.apply_to_refusal(response.headers_mut(), refusal);
        }
        response
    }
}
