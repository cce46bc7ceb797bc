//! A request that is held until its limiters have decided and a service is ready for it.

use std::{
    mem,
    task::{Context, Poll, ready},
};

use tower::Service;

use crate::limiter::BoxFuture;

/// `Cargo` is the part of the request that the decision has no use for. Keeping it out of the
/// boxed future spares it, and the service, from having to be `Send`.
pub(super) struct Held<S, Cargo, Admitted, Refused> {
    service: S,
    cargo: Option<Cargo>,
    decision: BoxFuture<'static, Result<Admitted, Refused>>,
    admitted: Option<Admitted>,
}

pub(super) enum Release<'a, S, Cargo, Admitted, Refused> {
    Call(&'a mut S, Cargo, Admitted),
    Refuse(Refused),
}

impl<S: Clone, Cargo, Admitted, Refused> Held<S, Cargo, Admitted, Refused> {
    pub(super) fn new(
        ready: &mut S,
        cargo: Cargo,
        decision: BoxFuture<'static, Result<Admitted, Refused>>,
    ) -> Box<Self> {
        let_readiness_go(ready);
        Box::new(Self { service: ready.clone(), cargo: Some(cargo), decision, admitted: None })
    }
}

impl<S, Cargo, Admitted, Refused> Held<S, Cargo, Admitted, Refused> {
    #[expect(clippy::type_complexity)]
    pub(super) fn poll<Request>(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Release<'_, S, Cargo, Admitted, Refused>, S::Error>>
    where
        S: Service<Request>,
    {
        if self.admitted.is_none() {
            match ready!(self.decision.as_mut().poll(cx)) {
                Ok(admitted) => self.admitted = Some(admitted),
                Err(refused) => return Poll::Ready(Ok(Release::Refuse(refused))),
            }
        }
        let readiness = ready!(self.service.poll_ready(cx));
        let (cargo, admitted) =
            self.cargo.take().zip(self.admitted.take()).expect("polled after completion");
        Poll::Ready(readiness.map(|()| Release::Call(&mut self.service, cargo, admitted)))
    }
}

/// A service that was polled ready may hold a slot that another user could have. Its clone holds
/// none.
pub(super) fn let_readiness_go<S: Clone>(ready: &mut S) {
    let unready = ready.clone();
    drop(mem::replace(ready, unready));
}
