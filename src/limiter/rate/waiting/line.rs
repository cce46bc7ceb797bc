//! One key's line, and what it makes of the counts' answers. It is told the time, in nanoseconds on
//! the limiter's clock.
//!
//! The naive line books each waiter's turn on arrival. But nothing can move such a turn: under `20/s`,
//! 40 callers a second who leave after 2 s soon push every turn beyond anybody's patience. So a waiter
//! holds only a place, and turns are booked as they come near. How long a newcomer would wait is told
//! by an [`Outlook`].

use std::{mem, time::Duration};

use tokio::sync::oneshot;

use super::{
    outlook::Outlook,
    queue::{Queue, Ticket, Waiter},
    truce::Truce,
    turns::{SAME_TURN, Turn},
};
use crate::{
    algorithm::{AnsweredBy, Budget, Outcome, Receipt, Step, Verdict},
    clock::Now,
    error::Error,
    limiter::rate::counting::{Counts, Subject},
    quota::{Quota, SECOND},
};

/// Up to so many turns are given back and booked anew to fit other costs. More are used as they are.
const MOST_REBOOKED: usize = 128;

/// Replies about one block tell of ends that differ by as long as they took.
const SAME_BLOCK: u64 = SECOND / 20;

/// A refund or an increase, and who waits for its result.
pub(super) type Adjustment = (Subject, Step, AnsweredBy, oneshot::Sender<Result<Outcome, Error>>);

#[derive(Default)]
pub(super) struct Line {
    pub(super) queue: Queue,
    pub(super) adjustments: Vec<Adjustment>,
    /// Reservations, which wait until every waiter ahead of them is booked.
    pub(super) reservations: Vec<oneshot::Sender<()>>,
    pub(super) looks_wanted: u32,
    pub(super) void: Vec<Turn>,
    /// A waiter has left, and its turn is not what the next one needs.
    pub(super) rebooks: bool,
    /// Its turns have been given back, or a block has kept it from booking any.
    pub(super) is_rebooking: bool,
    /// Some waiters may no longer make it in time.
    needs_review: bool,
    /// The next turn is booked as of this time.
    pub(super) booked_until: u64,
    /// How many tokens have been booked for about that time.
    pub(super) booked_together: u64,
    pub(super) blocked_until: u64,
    /// No turn is booked before this, since one would keep other nodes' stocks from going back.
    pub(super) stocks_back_at: u64,
    /// It doubles while the bookings do not get ahead of the time.
    pub(super) batch_doublings: u32,
    /// The time of the last step, and of the last answer.
    pub(super) now: u64,
    heard_at: u64,
    pub(super) outlook: Outlook,
    pub(super) truce: Truce,
}

impl Line {
    /// The `offer` is what the count has answered to this waiter.
    pub(super) fn join(
        &mut self,
        counts: &Counts,
        waiter: Waiter,
        offer: &Outcome,
        now: Now,
    ) -> Ticket {
        // Only for a turn so far off that it can as well be booked afterwards.
        if let Some(time) = offer.budget.and_then(|it| counts.time_for_stocks(&it.quota))
            && self.queue.waiters.is_empty()
            && offer.verdict.wait() > 2 * time
        {
            self.stocks_back_at = now.steady.saturating_add(time);
        }
        if self.queue.waiters.is_empty() || offer.barred.blocked_for > 0 {
            self.hear(offer, now);
        }
        self.queue.join(waiter)
    }

    pub(super) fn leave(&mut self, ticket: Ticket) {
        let Some(left) = self.queue.remove(ticket) else { return };
        let queue = &self.queue;
        let are_alike = queue.cost == queue.waiters.len() as u128 * u128::from(left.cost)
            && queue
                .first()
                .is_none_or(|(_, next)| (next.cost, &next.given) == (left.cost, &left.given));
        self.rebooks |=
            queue.is_booked(ticket) && !are_alike && queue.turns.all().len() <= MOST_REBOOKED;
        self.outlook.note(left.cost);
    }

    /// What `step` gives behind the waiters. `None` if the count itself can tell.
    pub(super) fn foresee(
        &mut self,
        counts: &Counts,
        subject: &Subject,
        step: Step,
        now: Now,
    ) -> Option<Outcome> {
        let quota = counts.quota_of(subject);
        if self.queue.unbooked().next().is_none() {
            return self.behind_last_turn(&quota, step, now.steady);
        }
        let outcome = self.outlook.run(&self.queue, self.blocked_until, counts, subject, step, now);
        let behind = || self.behind_last_turn(&quota, step, now.steady);
        Some((outcome.verdict == Verdict::AT_ONCE).then(behind).flatten().unwrap_or(outcome))
    }

    /// A count might let a request go before the waiters: one of a larger plan, or while their turns
    /// are being booked anew.
    fn behind_last_turn(&self, quota: &Quota, step: Step, now: u64) -> Option<Outcome> {
        self.queue.first().filter(|_| step.cost > 0)?;
        let wait = match self.queue.turns.all().back().filter(|last| last.at > now) {
            Some(last) if last.quota.algorithm.family() == quota.algorithm.family() => {
                last.at - now
            }
            None if self.is_rebooking => 1,
            _ => return None,
        };
        let verdict =
            if wait <= step.patience.under(quota) { Verdict::Go } else { Verdict::NotYet };
        Some(Outcome::bare(verdict(Duration::from_nanos(wait))))
    }

    /// Lets go those whose turns have come, unless a block may have come first.
    pub(super) fn grant(&mut self, lead: u64, now: u64) {
        self.now = now;
        let is_clear =
            self.looks_wanted == 0 && now >= self.blocked_until && !self.has_old_news(lead);
        if (is_clear || self.queue.first().is_none()) && self.queue.grant(now).is_err() {
            self.void_turns(|_| true);
        }
    }

    pub(super) fn has_old_news(&self, lead: u64) -> bool {
        let is_due = self.queue.turns.all().front().is_some_and(|first| first.at <= self.now);
        is_due && self.queue.first().is_some() && self.now > self.heard_at.saturating_add(10 * lead)
    }

    /// A block can be lifted from elsewhere, and a remote count can change in any way.
    pub(super) fn next_look(&self, lead: u64, look_every: u64) -> u64 {
        let may_change =
            self.queue.first().is_some() && (lead > 0 || self.blocked_until > self.now);
        let look_every = if self.truce.holds_at(self.heard_at) { lead } else { look_every };
        if may_change { self.heard_at.saturating_add(look_every) } else { u64::MAX }
    }

    /// When there is something to do, if nothing else happens.
    pub(super) fn alarm(&self, lead: u64, look_every: u64) -> u64 {
        let books_at = self
            .queue
            .unbooked()
            .next()
            .and(self.queue.turns.all().back())
            .map(|last| last.at.saturating_sub(lead));
        let next_turn = self.queue.turns.next_after(self.now).map(|turn| turn.at);
        let times = [self.blocked_until, self.stocks_back_at, self.next_look(lead, look_every)];
        times
            .into_iter()
            .chain(next_turn)
            .chain(books_at)
            .filter(|time| *time > self.now)
            .min()
            .unwrap_or(u64::MAX)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.first().is_none()
            && self.queue.answers.is_empty()
            && self.queue.turns.all().is_empty()
            && self.adjustments.is_empty()
            && self.void.is_empty()
    }

    pub(super) fn looked(
        &mut self,
        counts: &Counts,
        subject: &Subject,
        calls: u32,
        outcome: &Outcome,
        now: Now,
    ) {
        self.looks_wanted -= calls;
        self.hear(outcome, now);
        let is_off = |budget: Budget, last: &Turn| {
            // Room beside a turn that is still to come means that the count was reset.
            budget.quota != last.quota
                || (budget.remaining > 0 && last.at > now.steady + counts.lead())
        };
        if let Some((budget, last)) = outcome.budget.zip(self.queue.turns.all().back())
            && is_off(budget, last)
        {
            let is_window = !budget.quota.algorithm.family().is_meter();
            if counts.lead() > 0 && is_window && budget.quota != last.quota {
                self.truce.begin(now.steady);
            }
            self.void_turns(|turn| turn.at > now.steady);
        }
        if calls > 0 {
            self.outlook.forget();
        }
        if self.void.is_empty() && mem::take(&mut self.needs_review) {
            for (ticket, outcome) in
                self.outlook.renew(&self.queue, self.blocked_until, counts, subject, 0, now)
            {
                self.queue.send_off(ticket, outcome);
            }
        }
        self.void.extend(self.truce.take_standing());
        self.grant(counts.lead(), now.steady);
    }

    /// The wait of each outcome counts from `then`. The batch `took` so long.
    pub(super) fn booked(
        &mut self,
        counts: &Counts,
        answers: impl Iterator<Item = ((Ticket, Subject, Step), Outcome)>,
        then: Now,
        took: u64,
    ) {
        self.is_rebooking = false;
        let before_batch = self.queue.turns.all().back().map_or(0, |last| last.at);
        for ((ticket, subject, step), outcome) in answers {
            // A clock that is set by hand may have jumped while the reply was on its way.
            let booked_at = outcome.booked_at().filter(|_| counts.clock.is_manual());
            let then = then.back_to(booked_at.unwrap_or(u64::MAX));
            match outcome.verdict {
                Verdict::Go(_) => {
                    let (wait, cost) = (outcome.verdict.wait(), step.cost);
                    let quota =
                        outcome.budget.map_or_else(|| counts.quota_of(&subject), |it| it.quota);
                    let at = then.steady.saturating_add(wait);
                    let outcome =
                        Outcome { budget: outcome.budget.map(|it| it.later_by(wait)), ..outcome };
                    // Replies take different times, which must not change the order. But the calls of
                    // one batch may have overtaken each other.
                    let last = self.queue.turns.all().back().map_or(0, |last| last.at);
                    let at = if last <= at.saturating_add(took) {
                        at.max(last)
                    } else {
                        at.max(before_batch)
                    };
                    let stands = outcome.receipt.is_none();
                    self.queue.add_turn(Turn { at, cost, quota, outcome, stands });
                    let is_together = at < last.saturating_add(SAME_TURN);
                    self.booked_together =
                        cost + if is_together { self.booked_together } else { 0 };
                    self.booked_until = at;
                    self.outlook.note(cost);
                }
                Verdict::NotYet(_) if outcome.barred.blocked_for > 0 && !step.books_past_block => {}
                _ if self.queue.is_booked(ticket) => {}
                _ => {
                    self.outlook.note(step.cost);
                    self.queue.send_off(ticket, outcome);
                }
            }
            self.hear(&outcome, then);
        }
        self.heard_at = counts.clock.steady_nanos();
        let is_behind =
            counts.lead() > 0 && self.booked_until <= self.heard_at.saturating_add(counts.lead());
        self.batch_doublings = if is_behind {
            12.min(self.batch_doublings + 1)
        } else {
            self.batch_doublings.saturating_sub(1)
        };
    }

    /// Another node's turn may keep a refund from being made. Its tokens are still paid for, so they go
    /// to the waiters here.
    pub(super) fn take_over(&mut self, refund: &Outcome, lead: u64, now: Now) {
        if let (Some(receipt), Some(Budget { quota, .. }), Some((_, first))) =
            (refund.receipt, refund.budget, self.queue.first())
            && receipt.kept > 0
            && lead > 0
            && refund.answered_by == AnsweredBy::Backend
            && refund.barred.blocked_for == 0
            && quota.lets_turns_add_up(first.cost)
        {
            let (at, cost) = (now.steady, receipt.kept);
            let outcome = Outcome { receipt: Some(Receipt { kept: 0, ..receipt }), ..*refund };
            self.queue.add_turn(Turn { at, cost, quota, outcome, stands: true });
            self.outlook.note(cost);
        }
    }

    fn hear(&mut self, outcome: &Outcome, then: Now) {
        self.heard_at = then.steady;
        if let Some(budget) = outcome.budget {
            self.outlook.hear(budget, then);
        }
        let until = then.steady.saturating_add(outcome.barred.blocked_for);
        if outcome.barred.blocked_for == 0 {
            if self.blocked_until > until {
                self.blocked_until = until;
                self.outlook.forget();
                // They were booked past the block for a reservation's sake.
                self.void_turns(|_| true);
            }
            return;
        }
        self.is_rebooking = true;
        if until.abs_diff(mem::replace(&mut self.blocked_until, until)) > SAME_BLOCK {
            (self.needs_review, self.looks_wanted) = (true, self.looks_wanted + 1);
        }
        if self.queue.turns.all().front().is_some_and(|first| first.at < until) {
            self.void_turns(|_| true);
        }
    }

    /// Another look follows, at the count without them.
    pub(super) fn void_turns(&mut self, is_void: impl FnMut(&Turn) -> bool) {
        let turns = self.queue.take_turns(is_void);
        if !turns.is_empty() {
            self.void.extend(turns);
            (self.needs_review, self.looks_wanted) = (true, self.looks_wanted + 1);
            (self.booked_until, self.batch_doublings, self.is_rebooking) = (self.heard_at, 0, true);
        }
    }
}
