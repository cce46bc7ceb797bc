//! What a rate layer does with a request: it reads the rules into a list, and acts on the decision.

use std::{fmt, slice, sync::Arc};

use http::{Request, Response, StatusCode};
use smallvec::SmallVec;
use tower::Service;

use super::{
    charges::Charges,
    headers::{QuotaHeaders, Stamp},
    rule::{PlacedRule, Rule},
};
use crate::{
    algorithm::{Patience, Wants},
    error::Error,
    layer::{
        body::ResponseBody,
        exchange::{Decision, Exchange, Pass},
        head::Head,
        responder::{Answer, Responder},
        selector::Selection,
    },
    limiter::{
        concurrency::Permit,
        rate::{Booking, Claim, Next, Terms, decide},
    },
    refusal::{Reason, Refusal},
};

/// More rules than this put their list on the heap.
const RULES_ON_THE_STACK: usize = 8;

#[derive(Clone)]
pub(super) struct LayerPolicy {
    rules: Arc<[PlacedRule]>,
    pub(super) patience: Patience,
    pub(super) responder: Responder,
    pub(super) dialect: Option<QuotaHeaders>,
    pub(super) exposes_charges: bool,
}

enum Ruling {
    Admit(Option<Stamp>),
    Answer(Answer),
    Later(Box<(Booking<'static>, Next)>),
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

    #[inline(always)]
    pub(super) fn call<S: Service<Request<B>> + Clone, B>(
        self: &Arc<Self>,
        inner: &mut S,
        request: Request<B>,
    ) -> Exchange<S, B, Option<Stamp>> {
        let (parts, body) = request.into_parts();
        let mut head = Head::from(parts);
        match self.rule_on(&mut head) {
            Ruling::Admit(stamp) => {
                Exchange::calling(inner.call(Request::from_parts(head.parts, body)), stamp)
            }
            Ruling::Answer(response) => Exchange::answer(inner, response),
            Ruling::Later(rest) => Exchange::wait(inner, body, self.finish(*rest, head)),
        }
    }

    fn rule_on(&self, head: &mut Head) -> Ruling {
        match &*self.rules {
            [only] => self.rule_with(slice::from_mut(&mut only.blank_claim()), head),
            several => self.rule_with_several(several, head),
        }
    }

    #[inline(never)]
    fn rule_with_several(&self, rules: &[PlacedRule], head: &mut Head) -> Ruling {
        let mut claims = SmallVec::<[_; RULES_ON_THE_STACK]>::new();
        claims.extend(rules.iter().map(PlacedRule::blank_claim));
        self.rule_with(&mut claims, head)
    }

    /// There is a claim for each rule. Every closure runs before anything is charged, so one that
    /// panics leaves no charge behind.
    #[inline(always)]
    fn rule_with(&self, claims: &mut [Claim<'_>], head: &mut Head) -> Ruling {
        for (rule, claim) in self.rules.iter().zip(&mut *claims) {
            let selection = rule.read(head, claim);
            if selection != Selection::Count || head.mistake.get().is_some() {
                claim.skip();
                if let Some(answer) = self.leave_out(rule, selection, head) {
                    return Ruling::Answer(answer);
                }
            }
        }
        let tells = self.dialect.is_some() || self.exposes_charges;
        let wants = if tells { Wants::Budget } else { Wants::Verdict };
        let terms = Terms { wants, ..Terms::waiting(self.patience) };
        match decide(claims, &terms) {
            Next::Go if !tells => Ruling::Admit(None),
            Next::Go => Ruling::Admit(self.admit(claims, head)),
            Next::Refuse(index) => {
                Ruling::Answer(self.refuse(&claims[index].refusal(&terms), claims, head))
            }
            next => {
                let booking = Booking::new(claims.iter().map(Claim::detached), terms);
                Ruling::Later(Box::new((booking, next)))
            }
        }
    }

    /// The answer, if a request that `rule` does not count may not pass it either.
    #[inline(never)]
    fn leave_out(&self, rule: &PlacedRule, why: Selection, head: &mut Head) -> Option<Answer> {
        if let Some(mistake) = head.mistake.get() {
            return Some(self.responder.report(mistake, head));
        }
        let missing = || Refusal::new(rule.limiter.checked_name(), Reason::MissingKey);
        let refusal = (why == Selection::RefuseMissing).then(missing)?;
        Some(self.responder.refuse(&rule.limiter.enforce(refusal).err()?, head))
    }

    fn finish(
        self: &Arc<Self>,
        (mut booking, next): (Booking<'static>, Next),
        mut head: Head,
    ) -> Decision<Option<Stamp>> {
        let policy = Arc::clone(self);
        Box::pin(async move {
            match booking.finish(next).await {
                Ok(()) => {
                    let stamp = policy.admit(booking.claims(), &mut head);
                    Ok((head.parts, stamp))
                }
                Err(refusal) => Err(policy.refuse(&refusal, booking.claims(), &mut head)),
            }
        })
    }

    #[inline(never)]
    fn admit(&self, claims: &[Claim<'_>], head: &mut Head) -> Option<Stamp> {
        if self.exposes_charges {
            head.parts.extensions.get_or_insert_default::<Charges>().add(claims);
        }
        let ruled = self.rules.iter().zip(claims);
        ruled.rev().fold(None, |next, (rule, claim)| self.stamp(rule, claim, next))
    }

    #[inline(never)]
    fn refuse(&self, refusal: &Refusal, claims: &[Claim<'_>], head: &mut Head) -> Answer {
        let mut response = self.responder.refuse(refusal, head);
        let mut ruled = self.rules.iter().zip(claims);
        let named = ruled.find(|(rule, _)| rule.limiter.name() == refusal.limiter());
        if let Some(stamp) = named.and_then(|(rule, claim)| self.stamp(rule, claim, None)) {
            stamp.apply(response.headers_mut());
        }
        response
    }

    /// A dry run is nothing for clients to slow down for, so it is left out.
    #[inline(always)]
    fn stamp(&self, rule: &PlacedRule, claim: &Claim<'_>, next: Option<Stamp>) -> Option<Stamp> {
        match self.dialect.zip(claim.budget()) {
            Some((dialect, budget)) if !claim.is_dry_run() => {
                Some(Stamp::new(dialect, &rule.usual_policy, budget, next))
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

impl Pass for Option<Stamp> {
    const EMPTY: Self = None;

    #[inline(always)]
    fn finish<B>(self, mut response: Response<B>) -> Response<ResponseBody<B>> {
        if let Some(stamp) = self {
            stamp.apply(response.headers_mut());
        }
        Permit::UNCOUNTED.finish(response)
    }
}
