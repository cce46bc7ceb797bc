//! One request's waits: for a turn that it has booked, and for a block to end.

use std::{future::poll_fn, pin::pin, sync::Arc, task::Poll};

use super::{
    claim::{Claim, Stage},
    core::Core,
    line::{Sleeper, Ticket},
    remote,
};
use crate::{
    algorithm::{Op, Outcome, Step, Wants},
    clock::nanos,
    key::Fingerprint,
    quota::SECOND,
};

/// How often the first in a line looks whether somebody else has lifted the block.
const LOOK_EVERY: u64 = SECOND / 2;

/// So long after a block's end, a request stops waiting for those ahead, which nobody may be polling.
const LONGEST_HANDOVER: u64 = 5 * SECOND;

#[derive(Default)]
pub(super) struct Waiting {
    /// In nanoseconds.
    pub(super) waited: u64,
    /// Kept while the request asks again after a block, so that those behind it ask later.
    seat: Option<Seat>,
}

/// A request's place in one key's line.
struct Seat {
    core: Arc<Core>,
    key: Fingerprint,
    ticket: Ticket,
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.core.lines.release(self.key, self.ticket);
    }
}

/// However a sleep ends, a turn that a block has given back is not given back again.
struct Asleep<'a, 'b>(&'a mut Claim<'b>, Ticket);

impl Drop for Asleep<'_, '_> {
    fn drop(&mut self) {
        if !self.0.core.lines.get_up(self.0.fingerprint, self.1) {
            self.0.stage = Stage::Open;
        }
    }
}

impl Waiting {
    pub(super) fn leave_line(&mut self) {
        self.seat = None;
    }

    /// Until the turn that was booked at `since`, or if a block takes that away, until it may ask again.
    pub(super) async fn sleep(&mut self, claims: &mut [Claim<'_>], index: usize, since: u64) {
        let (claim, delay) = (&claims[index], nanos(claims[index].delay()));
        let (_counted, ticket) = (claim.core.telemetry.waiting(), self.ticket(claim, since));
        sleep_in_line(&mut claims[index], ticket, since.saturating_add(delay)).await;
        let slept = claims[index].core.clock.steady_nanos().saturating_sub(since);
        if claims[index].stage == Stage::Open {
            self.waited = self.waited.saturating_add(slept);
            Box::pin(self.outlast_block(&mut claims[index], ticket)).await;
        } else {
            (self.waited, self.seat) = (self.waited.saturating_add(slept.max(delay)), None);
        }
        for claim in &mut *claims {
            claim.outcome.budget = claim.outcome.budget.map(|budget| budget.later_by(delay));
        }
        give_up_blocked_turns(claims);
    }

    /// For a request that the latest answer of `claims[index]` has found blocked at `since`.
    pub(super) async fn hold(&mut self, claims: &mut [Claim<'_>], index: usize, since: u64) {
        let claim = &mut claims[index];
        let _counted = claim.core.telemetry.waiting();
        let until = since.saturating_add(claim.outcome.barred.blocked_for);
        let ticket = self.ticket(claim, since);
        claim.put_sleepers_off(until);
        claim.core.lines.hold(claim.fingerprint, ticket, until);
        self.outlast_block(claim, ticket).await;
        give_up_blocked_turns(claims);
    }

    /// The one that it has in this line, or else a new one.
    fn ticket(&mut self, claim: &Claim<'_>, now: u64) -> Ticket {
        let (core, key) = (&*claim.core, claim.fingerprint);
        self.seat.take_if(|seat| seat.key != key || !Arc::ptr_eq(&seat.core, core));
        let new = || Seat { core: Arc::clone(core), key, ticket: core.lines.ticket(now) };
        self.seat.get_or_insert_with(new).ticket
    }

    /// Returns when it is the request's turn to ask again, or when it cannot wait for that.
    async fn outlast_block(&mut self, claim: &mut Claim<'_>, ticket: Ticket) {
        let (core, key): (&Core, _) = (&claim.core, claim.fingerprint);
        let started = core.clock.steady_nanos();
        let gives_up = started.saturating_add(claim.patience_with_block(self.waited));
        loop {
            let seen = poll_fn(|cx| Poll::Ready(core.lines.prospect(key, ticket, cx))).await;
            let handover = if seen.is_first { 0 } else { LONGEST_HANDOVER };
            let ends = seen.until.saturating_add(handover).min(gives_up);
            let now = core.clock.steady_nanos();
            if now >= ends || seen.until > gives_up {
                break;
            }
            let looks_at = if seen.is_first { now.saturating_add(LOOK_EVERY) } else { ends };
            let mut timer = pin!(core.clock.sleep_until(looks_at.min(ends)));
            let is_time = poll_fn(|cx| match core.lines.prospect(key, ticket, cx) == seen {
                true => timer.as_mut().poll(cx).map(|()| true),
                false => Poll::Ready(false),
            });
            if is_time.await && core.clock.steady_nanos() < ends {
                let mut look = claim.clone();
                remote::ask_one(&mut look, &Step::plain(Op::Peek, 0, Wants::Verdict)).await;
                look.heed(Op::Peek, &look.outcome);
            }
        }
        self.waited = self.waited.saturating_add(core.clock.steady_nanos().saturating_sub(started));
        claim.outcome = Outcome::PASSED;
    }
}

/// Leaves the claim open if a block has taken its turn away.
async fn sleep_in_line(claim: &mut Claim<'_>, ticket: Ticket, turn: u64) {
    let sleeper =
        Sleeper { turn, part: claim.part(), quota: claim.quota.map(Box::new), waker: None };
    claim.core.lines.sleep(claim.fingerprint, ticket, sleeper);
    let Asleep(claim, _) = &Asleep(claim, ticket);
    let mut timer = pin!(claim.core.clock.sleep_until(turn));
    poll_fn(|cx| match timer.as_mut().poll(cx) {
        Poll::Pending => claim.core.lines.poll_put_off(claim.fingerprint, ticket, cx),
        ready => ready,
    })
    .await;
    // Another limiter of this name may have made the block.
    let until = claim.core.known_block_end(claim.fingerprint);
    if until > turn {
        claim.put_sleepers_off(until);
    }
}

/// A turn that the request has had under one limiter is no good once that one has blocked the key.
fn give_up_blocked_turns(claims: &mut [Claim<'_>]) {
    let is_one_of_several = claims.len() > 1;
    for claim in claims.iter_mut().filter(|it| is_one_of_several && it.stage == Stage::Booked) {
        if claim.core.known_block_end(claim.fingerprint) > claim.core.clock.steady_nanos() {
            claim.cancel();
        }
    }
}
