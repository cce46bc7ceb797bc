//! The future of a direct call.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use super::{
    booking::Booking,
    claim::Claim,
    decision::{Next, decide},
    handle::RateLimiter,
};
use crate::{algorithm::Patience, key::Key, limiter::BoxFuture, refusal::Refusal};

/// Written by hand, since an `async fn` is inlined only while it has one caller. Out of line, its
/// result is copied about, which makes a decision half as slow again.
pub(super) struct Admission<'a, K> {
    limiter: &'a RateLimiter,
    key: Option<K>,
    cost: u64,
    patience: Patience,
    rest: Option<BoxFuture<'a, Result<(), Refusal>>>,
}

impl<'a, K> Admission<'a, K> {
    #[inline(always)]
    pub(super) fn new(limiter: &'a RateLimiter, key: K, cost: u64, patience: Patience) -> Self {
        Self { limiter, key: Some(key), cost, patience, rest: None }
    }
}

// The key is only ever moved out whole, never pinned.
impl<K> Unpin for Admission<'_, K> {}

impl<K: Into<Key>> Future for Admission<'_, K> {
    type Output = Result<(), Refusal>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if let Some(key) = self.key.take() {
            let mut claims = [self.limiter.claim(key.into(), self.cost, self.patience)];
            self.limiter.give_quota(&mut claims[0]);
            match decide(&mut claims, 0) {
                Next::Go => return Poll::Ready(Ok(())),
                Next::Refuse(_) => return Poll::Ready(Err(claims[0].refusal())),
                next => self.rest = Some(go_on(claims, next)),
            }
        }
        self.rest.as_mut().expect("polled after completion").as_mut().poll(cx)
    }
}

#[inline(never)]
fn go_on(claims: [Claim<'_>; 1], next: Next) -> BoxFuture<'_, Result<(), Refusal>> {
    let mut booking = Booking::new(claims.into(), Some(next));
    Box::pin(async move { booking.finish().await })
}
