//! What a rate layer does with a request: it reads the rules into a list, and acts on the decision.

use std::{collections::HashSet, fmt, slice, sync::Arc};

use http::{Request, Response, response::Parts};
use smallvec::SmallVec;
use tower::Service;

use super::{
    charges::Charges,
    headers::{QuotaHeaders, Stamp},
    rule::{PlacedRule, Rule},
};
use crate::{
    algorithm::{Budget, Patience, Wants},
    error::Error,
    layer::{
        body::ResponseBody,
        exchange::{Decision, Exchange, HttpExchange, HttpPass, Pass},
        head::Head,
        responder::{Answer, Responder},
        selector::{Extractor, Selection},
        warnings::{Warnings, Watch},
    },
    limiter::rate::{Claim, Demand, Next, PendingRequest, Stage, decide},
    refusal::Refusal,
};

/// More rules than this put their list on the heap.
const RULES_ON_THE_STACK: usize = 8;

/// The positions of the rules that a request is to be read by, in order.
pub(crate) type Chosen = SmallVec<[u32; RULES_ON_THE_STACK]>;

type RefundIf = dyn Fn(&Parts) -> bool + Send + Sync;

#[derive(Clone)]
pub(in crate::layer) struct LayerPolicy {
    pub(in crate::layer) rules: Arc<[PlacedRule]>,
    every_position: Chosen,
    pub(super) patience: Patience,
    pub(super) responder: Responder,
    pub(super) dialect: Option<QuotaHeaders>,
    pub(super) exposes_charges: bool,
    pub(super) refund_if: Option<Arc<RefundIf>>,
    /// What those three need to be told.
    wants: Wants,
    pub(super) exempt: Option<Extractor<bool>>,
    warnings: Arc<Warnings>,
}

/// What an admitted request carries to its response.
pub(in crate::layer) struct Notes {
    extras: Option<Extras>,
    watch: Watch,
}

pub(in crate::layer) struct Extras {
    stamp: Option<Stamp>,
    refundable: Option<Box<Refundable>>,
}

struct Refundable {
    policy: Arc<LayerPolicy>,
    chosen: Chosen,
    charges: Charges,
}

pub(in crate::layer) enum Ruling {
    Admit(Option<Extras>),
    Answer(Answer),
    Later(Box<PendingRequest<'static>>),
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
    fn rules_at(
        &self,
        chosen: &[u32],
    ) -> impl DoubleEndedIterator<Item = &PlacedRule> + ExactSizeIterator {
        chosen.iter().map(|position| &self.rules[*position as usize])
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

    #[inline]
    pub(in crate::layer) fn notes(&self, extras: Option<Extras>, head: &Head) -> Notes {
        let watch = head.is_unrouted.then(|| self.warnings.watch(&head.method, true));
        Notes { extras, watch: watch.unwrap_or(Watch::NONE) }
    }

    #[inline(never)]
    fn admit(
        self: &Arc<Self>,
        chosen: &[u32],
        claims: &[Claim<'_>],
        head: &mut Head,
    ) -> Option<Extras> {
        let refundable = self.refund_if.is_some().then(|| {
            Box::new(Refundable {
                policy: Arc::clone(self),
                chosen: chosen.into(),
                charges: Charges::of(claims),
            })
        });
        if self.exposes_charges {
            // The same ones, so that a handler and the layer cannot both refund them.
            let charges =
                refundable.as_ref().map_or_else(|| Charges::of(claims), |it| it.charges.clone());
            head.parts.extensions.get_or_insert_default::<Charges>().add(charges);
        }
        let ruled = self.rules_at(chosen).zip(claims);
        let stamp =
            ruled.rev().fold(None, |next, (rule, claim)| self.stamp(rule, claim.budget(), next));
        Some(Extras { stamp, refundable })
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

    /// A dry run is nothing for clients to slow down for, so it is left out.
    #[inline]
    fn stamp(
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

impl Extras {
    #[inline(never)]
    fn finish<B>(mut self, mut response: Response<B>) -> Response<B> {
        if let Some(refundable) = self.refundable {
            response = refundable.finish(response, &mut self.stamp);
        }
        if let Some(stamp) = self.stamp {
            stamp.apply(&mut response);
        }
        response
    }
}

impl Refundable {
    /// Refunds the request if `response` calls for that, and then tells of the budget as it will be.
    #[inline(never)]
    fn finish<B>(self, response: Response<B>, stamp: &mut Option<Stamp>) -> Response<B> {
        let (Self { policy, chosen, charges }, (parts, body)) = (self, response.into_parts());
        if policy.refund_if.as_ref().is_some_and(|is_due| is_due(&parts)) {
            charges.start_refund();
            *stamp = policy.rules_at(&chosen).rev().fold(None, |next, rule| {
                let charge = charges.get(rule.limiter.name());
                let budget =
                    charge.and_then(|charge| Some(charge.budget()?.refunded(charge.cost())));
                policy.stamp(rule, budget.as_ref(), next)
            });
        }
        Response::from_parts(parts, body)
    }
}

impl Pass for Notes {
    const EMPTY: Self = Self { extras: None, watch: Watch::NONE };
}

impl Notes {
    #[inline(always)]
    pub(in crate::layer) fn apply<B>(self, mut response: Response<B>) -> Response<B> {
        if let Some(extras) = self.extras {
            response = extras.finish(response);
        }
        self.watch.check_nesting(response.status());
        response
    }
}

impl HttpPass for Notes {
    #[inline(always)]
    fn finish<B>(self, response: Response<B>) -> Response<ResponseBody<B>> {
        self.apply(response).map(ResponseBody::plain)
    }
}
