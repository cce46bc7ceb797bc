//! The future of a direct call.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use super::{
    claim::Claim,
    core::Core,
    decision::{Next, decide},
    pending::PendingRequest,
};
use crate::{algorithm::Patience, key::Key, limiter::BoxFuture, quota::Quota, refusal::Refusal};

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
    #[inline(always)]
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
            let mut claims = [Claim::new(self.core, key.into(), self.cost, self.patience)];
            if let Some(given) = self.given {
                claims[0].subject.given = Some(*given);
            }
            match decide(&mut claims) {
                Next::Go => return Poll::Ready(Ok(())),
                Next::Refuse { .. } => return Poll::Ready(Err(claims[0].refusal())),
                next => self.rest = Some(go_on(claims, next)),
            }
        }
        self.rest.as_mut().expect("polled after completion").as_mut().poll(cx)
    }
}

#[inline(never)]
fn go_on(claims: [Claim<'_>; 1], next: Next) -> BoxFuture<'_, Result<(), Refusal>> {
    let mut request = PendingRequest::new(claims.into(), next);
    Box::pin(async move { request.finish().await })
}
