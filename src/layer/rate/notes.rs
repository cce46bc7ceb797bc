//! What an admitted request carries to its response, and what that does there: a refund, and quota headers.

use std::sync::Arc;

use http::Response;

use super::{
    charges::Charges,
    headers::Stamp,
    policy::{Chosen, LayerPolicy},
};
use crate::{
    layer::{
        body::ResponseBody,
        exchange::{HttpPass, Pass},
        head::Head,
        warnings::Watch,
    },
    limiter::rate::Claim,
};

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

impl LayerPolicy {
    #[inline]
    pub(in crate::layer) fn notes(&self, extras: Option<Extras>, head: &Head) -> Notes {
        let watch = head.is_unrouted.then(|| self.warnings.watch(&head.method, true));
        Notes { extras, watch: watch.unwrap_or(Watch::NONE) }
    }

    #[inline(never)]
    pub(super) fn admit(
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
