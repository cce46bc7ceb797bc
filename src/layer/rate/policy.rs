//! What a rate layer does with a request: it reads the rules into a list, and acts on the decision.

use std::{fmt, slice, sync::Arc};

use http::{Request, Response};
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
    key::Key,
    layer::{
        body::ResponseBody,
        exchange::{Decision, Exchange, Pass},
        head::Head,
        responder::{Answer, ListsNames, Responder},
        selector::{Extractor, Selection},
        warnings::{Warnings, Watch},
    },
    limiter::rate::{Booking, Claim, Next, Stage, decide},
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
    pub(super) exempt: Option<Extractor<bool>>,
    warnings: Arc<Warnings>,
}

/// What an admitted request carries to its response.
pub(super) struct Notes {
    stamp: Option<Stamp>,
    watch: Watch,
}

enum Ruling {
    Admit(Option<Stamp>),
    Answer(Answer),
    Later(Box<Booking<'static>>),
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
        let names: Vec<_> = rules.iter().map(|rule| rule.limiter.name()).collect();
        Ok(Self {
            warnings: Warnings::new(names.join(", ")),
            rules,
            patience: Patience::IN_QUEUE,
            responder: Responder::default(),
            dialect: None,
            exposes_charges: false,
            exempt: None,
        })
    }

    #[inline(always)]
    pub(super) fn call<S: Service<Request<B>> + Clone, B>(
        self: &Arc<Self>,
        inner: &mut S,
        request: Request<B>,
    ) -> Exchange<S, B, Notes> {
        let (parts, body) = request.into_parts();
        let mut head = Head::from(parts);
        match self.rule_on(&mut head) {
            Ruling::Admit(stamp) => {
                let notes = self.notes(stamp, &head);
                Exchange::calling(inner.call(Request::from_parts(head.parts, body)), notes)
            }
            Ruling::Answer(response) => Exchange::answer(inner, response),
            Ruling::Later(booking) => Exchange::wait(inner, body, self.finish(*booking, head)),
        }
    }

    fn rule_on<'a>(&'a self, head: &mut Head) -> Ruling {
        if self.exempt.as_ref().is_some_and(|exempt| exempt(head)) {
            return self.let_pass(head);
        }
        let blank = |rule: &'a PlacedRule| rule.limiter.claim(Key::SHARED, 1, self.patience);
        // The same code twice, as in `decide`.
        if let [only] = &*self.rules {
            return self.rule_with(slice::from_mut(&mut blank(only)), head);
        }
        let mut claims = SmallVec::<[_; RULES_ON_THE_STACK]>::new();
        claims.extend(self.rules.iter().map(blank));
        self.rule_with(&mut claims, head)
    }

    /// There is a claim for each rule. Every closure runs before anything is charged, so one that
    /// panics leaves no charge behind.
    #[inline(always)]
    fn rule_with(&self, claims: &mut [Claim<'_>], head: &mut Head) -> Ruling {
        let tells = self.dialect.is_some() || self.exposes_charges;
        for (rule, claim) in self.rules.iter().zip(&mut *claims) {
            claim.wants = if tells { Wants::Budget } else { Wants::Verdict };
            let selection = rule.read(head, claim);
            if let Some(mistake) = head.mistake.get() {
                return Ruling::Answer(self.responder.report(mistake, head));
            } else if selection == Selection::RefuseMissing
                && let Some(refusal) = rule.limiter.refuse(Reason::MissingKey)
            {
                return Ruling::Answer(self.responder.refuse(&refusal, &claim.key, head));
            } else if selection != Selection::Count {
                claim.stage = Stage::Skipped;
            }
        }
        match decide(claims, 0) {
            Next::Go => Ruling::Admit(if tells { self.admit(claims, head) } else { None }),
            Next::Refuse(at) => Ruling::Answer(self.refuse(&claims[at].refusal(), claims, head)),
            next => Ruling::Later(
                Booking::new(claims.iter().map(Claim::detached).collect(), Some(next)).into(),
            ),
        }
    }

    fn finish(self: &Arc<Self>, mut booking: Booking<'static>, mut head: Head) -> Decision<Notes> {
        let policy = Arc::clone(self);
        Box::pin(async move {
            if let Err(refusal) = booking.finish().await {
                return Err(policy.refuse(&refusal, &booking.claims, &mut head));
            }
            let stamp = policy.admit(&booking.claims, &mut head);
            let notes = policy.notes(stamp, &head);
            Ok((head.parts, notes))
        })
    }

    #[inline(never)]
    fn let_pass(&self, head: &mut Head) -> Ruling {
        match head.mistake.get() {
            Some(mistake) => Ruling::Answer(self.responder.report(mistake, head)),
            None => Ruling::Admit(self.admit(&[], head)),
        }
    }

    #[inline(always)]
    fn notes(&self, stamp: Option<Stamp>, head: &Head) -> Notes {
        let watch = head.is_unrouted.then(|| self.warnings.watch(&head.method, true));
        Notes { stamp, watch: watch.unwrap_or(Watch::NONE) }
    }

    #[inline(never)]
    fn admit(&self, claims: &[Claim<'_>], head: &mut Head) -> Option<Stamp> {
        if self.exposes_charges {
            head.parts.extensions.get_or_insert_default::<Charges>().add(claims);
        }
        if matches!(self.dialect, Some(QuotaHeaders::Draft12 | QuotaHeaders::Draft8)) {
            head.parts.extensions.insert(ListsNames);
        }
        let ruled = self.rules.iter().zip(claims);
        ruled.rev().fold(None, |next, (rule, claim)| self.stamp(rule, claim, next))
    }

    #[inline(never)]
    fn refuse(&self, refusal: &Refusal, claims: &[Claim<'_>], head: &mut Head) -> Answer {
        let mut ruled = self.rules.iter().zip(claims);
        let named = ruled.find(|(rule, _)| rule.limiter.name() == refusal.limiter());
        let (rule, claim) = named.expect("one of the layer's limiters refused");
        let mut response = self.responder.refuse(refusal, &claim.key, head);
        if let Some(stamp) = self.stamp(rule, claim, None) {
            stamp.apply_to_refusal(response.headers_mut(), refusal);
        }
        response
    }

    /// A dry run is nothing for clients to slow down for, so it is left out.
    #[inline(always)]
    fn stamp(&self, rule: &PlacedRule, claim: &Claim<'_>, next: Option<Stamp>) -> Option<Stamp> {
        let Some((dialect, budget)) = self.dialect.zip(claim.budget()) else { return next };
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

impl Pass for Notes {
    const EMPTY: Self = Self { stamp: None, watch: Watch::NONE };

    #[inline(always)]
    fn finish<B>(self, mut response: Response<B>) -> Response<ResponseBody<B>> {
        if let Some(stamp) = self.stamp {
            stamp.apply(&mut response);
        }
        self.watch.check_nesting(response.status());
        response.map(ResponseBody::plain)
    }
}
