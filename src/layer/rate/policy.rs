//! What a rate layer does with a request: it reads the rules into a list, and acts on the decision.

use std::{fmt, sync::Arc};

use http::{Request, Response, StatusCode};
use smallvec::SmallVec;
use tower::Service;

use super::{
    charges::Charges,
    headers::{QuotaHeaders, Stamp},
    rule::{PlacedRule, Rule},
};
use crate::{
    algorithm::Patience,
    error::Error,
    key::Key,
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

    /// Every closure runs before anything is charged, so one that panics leaves no charge behind.
    fn rule_on(&self, head: &mut Head) -> Ruling {
        let mut claims = SmallVec::<[Claim<'_>; RULES_ON_THE_STACK]>::new();
        for rule in &*self.rules {
            let index = claims.len();
            claims.push(rule.limiter.claim(Key::SHARED, 1));
            let selection = rule.read(head, &mut claims[index]);
            if selection != Selection::Count || head.mistake.get().is_some() {
                claims.truncate(index);
                if let Some(answer) = self.leave_out(rule, selection, head) {
                    return Ruling::Answer(answer);
                }
            }
        }
        let wants_details = self.dialect.is_some() || self.exposes_charges;
        let terms = Terms { wants_details, ..Terms::waiting(self.patience) };
        match decide(&mut claims, &terms) {
            Next::Go if !wants_details => Ruling::Admit(None),
            Next::Go => Ruling::Admit(self.admit(&claims, head)),
            Next::Refuse(index) => {
                Ruling::Answer(self.refuse(&claims[index].refusal(&terms), &claims, head))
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
        claims.iter().rev().fold(None, |next, claim| self.stamp(claim, next))
    }

    #[inline(never)]
    fn refuse(&self, refusal: &Refusal, claims: &[Claim<'_>], head: &mut Head) -> Answer {
        let mut response = self.responder.refuse(refusal, head);
        let is_named = |claim: &&Claim<'_>| claim.name().as_str() == refusal.limiter();
        if let Some(stamp) = claims.iter().find(is_named).and_then(|claim| self.stamp(claim, None))
        {
            stamp.apply(response.headers_mut());
        }
        response
    }

    /// A dry run is nothing for clients to slow down for, so it is left out.
    #[inline(always)]
    fn stamp(&self, claim: &Claim<'_>, next: Option<Stamp>) -> Option<Stamp> {
        let rule = self.rules.iter().find(|rule| rule.limiter.has_made(claim));
        match (self.dialect, rule, claim.budget()) {
            (Some(dialect), Some(rule), Some(budget)) if !claim.is_dry_run() => {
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
    fn finish<B>(self, response: Response<B>) -> Response<ResponseBody<B>> {
        match self {
            None => Permit::UNCOUNTED.finish(response),
            Some(stamp) => stamped(response, stamp),
        }
    }
}

#[inline(never)]
fn stamped<B>(mut response: Response<B>, stamp: Stamp) -> Response<ResponseBody<B>> {
    stamp.apply(response.headers_mut());
    Permit::UNCOUNTED.finish(response)
}
