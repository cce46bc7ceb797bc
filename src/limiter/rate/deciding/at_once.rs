//! The short way, which nearly every request takes: its keys are known, and nobody waits for them.
//! It decides as [`decide`](super::decide) would, or changes nothing and leaves the request to that.

use std::{sync::Arc, time::Duration};

use super::core::Core;
use crate::{
    algorithm::{AtOnce, Patience},
    clock::Now,
    key::{Fingerprint, Key},
    limiter::rate::counting::Subject,
    quota::Quota,
    refusal::{Reason, Refusal},
};

/// What a request asks of one limiter, before anybody has answered.
pub(crate) struct Demand<'a> {
    pub(in crate::limiter::rate) core: &'a Arc<Core>,
    /// Its fingerprint is filled in when it is first asked.
    pub(crate) subject: Subject,
    pub(crate) cost: u64,
    /// Whether the rule applies to the request.
    pub(crate) applies: bool,
}

const NO_OTHERS: Option<fn(&mut Option<Now>) -> bool> = None;

impl<'a> Demand<'a> {
    #[inline]
    pub(in crate::limiter::rate) fn new(core: &'a Arc<Core>, key: Key, cost: u64) -> Self {
        Self {
            core,
            subject: Subject { given: None, key, fingerprint: Fingerprint::default() },
            cost,
            applies: true,
        }
    }

    #[inline(always)]
    pub(crate) fn decide_at_once(&mut self, patience: Patience) -> Option<Result<(), Refusal>> {
        let (core, Subject { key, given, fingerprint }) = (self.core, &mut self.subject);
        *fingerprint = core.counts.name.fingerprint(key);
        match self
            .applies
            .then(|| core.take_at_once(*fingerprint, given.as_ref(), self.cost, patience))?
        {
            AtOnce::Charged => Some(Ok(())),
            AtOnce::Wait(wait) => Some(Err(core.refuse_for(key, wait))),
            AtOnce::Unknown => None,
        }
    }

    /// Says whether they are all charged. If not, none is.
    #[inline(always)]
    pub(crate) fn admit_all_at_once(demands: &mut [Self]) -> bool {
        let mut is_plain = true;
        for Self { core, subject, .. } in demands.iter_mut().filter(|it| it.applies) {
            subject.fingerprint = core.counts.name.fingerprint(&subject.key);
            is_plain &= core.is_plain_for(subject.fingerprint);
        }
        let go = is_plain && take_all(demands, &mut None, false);
        demands
            .iter()
            .filter(|it| go && it.applies)
            .for_each(|it| it.core.counts.telemetry.admitted());
        go
    }
}

/// Each count stays locked until those after it have agreed, so nothing has to be undone.
fn take_all(demands: &[Demand<'_>], time: &mut Option<Now>, holds_a_shard: bool) -> bool {
    let Some((Demand { core, subject, cost, applies }, others)) = demands.split_first() else {
        return true;
    };
    if !applies {
        return take_all(others, time, holds_a_shard);
    }
    let others_go = (!others.is_empty()).then_some(|time: &mut _| take_all(others, time, true));
    let demand = (subject.fingerprint, subject.given.as_ref(), *cost);
    matches!(
        core.counts.take_at_once(demand, Patience::NONE, time, holds_a_shard, others_go),
        AtOnce::Charged
    )
}

impl Core {
    #[inline]
    fn is_plain_for(&self, key: Fingerprint) -> bool {
        self.registration.note_use();
        !self.lines.may_have(key)
    }

    #[inline(always)]
    pub(super) fn take_at_once(
        &self,
        key: Fingerprint,
        given: Option<&Quota>,
        cost: u64,
        patience: Patience,
    ) -> AtOnce {
        if !self.is_plain_for(key) {
            return AtOnce::Unknown;
        }
        match self.counts.take_at_once((key, given, cost), patience, &mut None, false, NO_OTHERS) {
            AtOnce::Charged => self.counts.telemetry.admitted(),
            wait if self.refuses_plainly.load() => return wait,
            _ => return AtOnce::Unknown,
        }
        AtOnce::Charged
    }

    #[inline]
    pub(super) fn refuse_for(&self, key: &Key, wait: u64) -> Refusal {
        self.refuse(key, Reason::OverQuota, Some(Duration::from_nanos(wait)))
    }
}
