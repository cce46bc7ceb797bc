//! Charging one request to several limiters, all or nothing, and waiting for its turn.

use std::time::Duration;

use smallvec::SmallVec;

use super::claim::{Claim, Settlement, Terms};
use crate::{
    algorithm::{Budget, Op},
    clock::nanos,
    limiter::now_or_never,
    refusal::Refusal,
};

/// A refusal, and what was left under the limiter that refused.
pub(crate) struct Denial {
    pub(crate) refusal: Refusal,
    pub(crate) budget: Option<Budget>,
}

/// The claims of one request. If it is dropped before it is kept, the charges are taken back.
pub(crate) struct Booking {
    claims: SmallVec<[Claim; 3]>,
    /// When the turns were booked, on the clock of the one that is furthest off.
    booked_at: Option<u64>,
    is_kept: bool,
}

impl Booking {
    pub(crate) fn new(claims: impl IntoIterator<Item = Claim>) -> Self {
        Self { claims: claims.into_iter().collect(), booked_at: None, is_kept: false }
    }

    pub(crate) fn claims(&self) -> &[Claim] {
        &self.claims
    }

    pub(crate) fn add(&mut self, claim: Claim) {
        self.claims.push(claim);
    }

    pub(crate) fn into_claims(mut self) -> impl Iterator<Item = Claim> {
        std::mem::take(&mut self.claims).into_iter()
    }

    /// Books now if that takes no I/O.
    pub(crate) fn book_at_once(&mut self, terms: Terms) -> Option<Result<(), Denial>> {
        let takes_no_io = self.claims.iter().all(|claim| claim.core.table.is_some());
        if takes_no_io { now_or_never(self.book(terms)) } else { None }
    }

    /// Books, sleeps until the turn, and keeps the charges. Turns in this process are booked by
    /// this call, so their order does not depend on which future is polled first.
    pub(crate) fn turn(mut self, terms: Terms) -> impl Future<Output = Result<Self, Denial>> {
        let booked = self.book_at_once(terms);
        async move {
            match booked {
                Some(booked) => booked?,
                None => self.book(terms).await?,
            }
            self.sleep().await;
            self.keep();
            Ok(self)
        }
    }

    /// Charges every limiter or none. Those in this process go first, so that their refusals never
    /// reach a remote backend.
    pub(crate) async fn book(&mut self, mut terms: Terms) -> Result<(), Denial> {
        if self.booked_at.is_some() {
            return Ok(());
        }
        let several = self.claims.len() > 1;
        terms.wants_details |= several;
        let Err(denial) = self.charge(terms, several).await else {
            self.booked_at =
                Some(self.slowest().map_or(0, |claim| claim.core.clock.steady_nanos()));
            self.report_admitted();
            return Ok(());
        };
        if let Some(claim) = self.claims.iter().find(|claim| claim.name() == denial.refusal.name())
        {
            claim.core.telemetry.refused(&denial.refusal, false);
        }
        // Awaited, so that a client who comes straight back finds the budget as it was. A refund
        // that fails refuses too much for a while, which is the safe side.
        for refund in self.cancel() {
            let _ = refund.finished().await;
        }
        Err(denial)
    }

    async fn charge(&mut self, terms: Terms, several: bool) -> Result<(), Denial> {
        if several {
            // Looking first means that a flood on one spent key holds nobody else's tokens, even
            // for a moment, and that the refusal names the longest wait.
            let mut denial = None;
            for claim in
                self.claims.iter_mut().filter(|claim| claim.core.is_local && !claim.core.dry_run)
            {
                if let Err(refusal) = claim.ask(Op::Check, terms).await {
                    denial = Some(Denial::longer(denial, refusal, claim));
                }
            }
            denial.map_or(Ok(()), Err)?;
        }
        self.charge_in_turn(terms, |claim| claim.core.is_local).await?;
        #[cfg(feature = "redis")]
        if let Some(group) = super::together::Group::among(&mut self.claims) {
            Box::pin(group.charge(terms)).await?;
        }
        self.charge_in_turn(terms, |claim| !claim.core.is_local && claim.wait.is_none()).await
    }

    async fn charge_in_turn(
        &mut self,
        terms: Terms,
        is_due: fn(&Claim) -> bool,
    ) -> Result<(), Denial> {
        for claim in self.claims.iter_mut().filter(|claim| is_due(claim)) {
            match claim.ask(Op::Take, terms).await {
                Err(refusal) if claim.core.dry_run => drop(claim.core.enforce(refusal)),
                Err(refusal) => return Err(Denial::longer(None, refusal, claim)),
                Ok(()) => {}
            }
        }
        Ok(())
    }

    fn report_admitted(&self) {
        for claim in &self.claims {
            match claim.wait {
                Some(Duration::ZERO) => claim.core.telemetry.admitted(),
                Some(wait) => claim.core.telemetry.delayed(wait),
                None => {}
            }
        }
    }

    pub(crate) fn delay(&self) -> Duration {
        self.claims.iter().map(Claim::delay).max().unwrap_or_default()
    }

    fn waiting(&self) -> impl Iterator<Item = &Claim> {
        self.claims.iter().filter(|claim| !claim.delay().is_zero())
    }

    fn slowest(&self) -> Option<&Claim> {
        self.waiting().max_by_key(|claim| claim.delay())
    }

    async fn sleep(&mut self) {
        if let Some((slowest, booked_at)) = self.slowest().zip(self.booked_at) {
            let _counted: Vec<_> =
                self.waiting().map(|claim| claim.core.telemetry.waiting()).collect();
            slowest.core.clock.sleep_until(booked_at.saturating_add(nanos(slowest.delay()))).await;
            let slept = nanos(self.delay());
            self.claims.iter_mut().for_each(|claim| claim.wake(slept));
        }
    }

    pub(crate) fn keep(&mut self) {
        self.is_kept = true;
    }

    /// Starts taking back every charge.
    pub(crate) fn cancel(&mut self) -> Vec<Settlement> {
        self.claims.iter_mut().rev().filter_map(Claim::cancel).collect()
    }
}

impl Drop for Booking {
    fn drop(&mut self) {
        if !self.is_kept {
            self.cancel();
        }
    }
}

impl Denial {
    pub(super) fn longer(earlier: Option<Self>, refusal: Refusal, claim: &Claim) -> Self {
        match earlier {
            Some(earlier) if !refusal.outlasts(&earlier.refusal) => earlier,
            _ => Self { refusal, budget: claim.budget() },
        }
    }
}
