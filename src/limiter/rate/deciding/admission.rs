//! The future of a direct call.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use super::{
    at_once::Demand,
    claim::Claim,
    core::Core,
    decision::{Next, decide},
    pending::PendingRequest,
};
use crate::{
    algorithm::{AtOnce, Patience, Wants},
    key::Key,
    limiter::BoxFuture,
    quota::Quota,
    refusal::Refusal,
};

/// Written by hand, since an `async fn` is inlined only while it has one caller. Out of line, its
/// result is copied about, which makes a decision half as slow again.
pub(in crate::limiter::rate) struct Admission<'a, K> {
    core: &'a Arc<Core>,
    given: Option<&'a Quota>,
    key: Option<K>,
    cost: u64,
    patience: Patience,
    rest: Option<BoxFuture<'a, Result<(), Refusal>>>,
}

impl<'a, K> Admission<'a, K> {
    #[inline]
    pub(in crate::limiter::rate) fn new(
        core: &'a Arc<Core>,
        given: Option<&'a Quota>,
        key: K,
        cost: u64,
        patience: Patience,
    ) -> Self {
        Self { core, given, key: Some(key), cost, patience, rest: None }
    }
}

// The key is only ever moved out whole, never pinned.
impl<K> Unpin for Admission<'_, K> {}

impl<K: Into<Key>> Future for Admission<'_, K> {
    type Output = Result<(), Refusal>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if let Some(key) = self.key.take() {
            let key: Key = key.into();
            let fingerprint = self.core.counts.name.fingerprint(&key);
            match self.core.take_at_once(fingerprint, self.given, self.cost, self.patience) {
                AtOnce::Charged => return Poll::Ready(Ok(())),
                AtOnce::Wait(wait) => return Poll::Ready(Err(self.core.refuse_for(&key, wait))),
                AtOnce::Unknown => {
                    match decide_in_full(self.core, key, self.given, self.cost, self.patience) {
                        Ok(result) => return Poll::Ready(result),
                        Err(rest) => self.rest = Some(rest),
                    }
                }
            }
        }
        self.rest.as_mut().expect("polled after completion").as_mut().poll(cx)
    }
}

/// The decision, or else a future of it.
fn decide_in_full<'a>(
    core: &'a Arc<Core>,
    key: Key,
    given: Option<&Quota>,
    cost: u64,
    patience: Patience,
) -> Result<Result<(), Refusal>, BoxFuture<'a, Result<(), Refusal>>> {
    let mut claims = [Claim::new(&Demand::new(core, key, cost), patience, Wants::Verdict)];
    claims[0].subject.given = given.copied();
    let mut request = match decide(&mut claims) {
        Next::Go => return Ok(Ok(())),
        Next::Refuse { .. } => return Ok(Err(claims[0].refusal())),
        next => PendingRequest::new(claims.into(), next),
    };
    Err(Box::pin(async move { request.finish().await }))
}
