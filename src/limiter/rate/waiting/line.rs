//! One key's line, as a pure step: given the time, it says what is to be asked of the counts next,
//! and takes in the answers. Times are nanoseconds on the limiter's clock.
//!
//! The naive line books each waiter's turn on arrival. But nothing can move such a turn: under `20/s`,
//! 40 callers a second who leave after 2 s soon push every turn beyond anybody's patience. So a waiter
//! holds only a place, and turns are booked as they come near. How long a newcomer would wait is read
//! off a [`Forecast`].

use std::{mem, time::Duration};

use tokio::sync::oneshot;

use super::{
    queue::{Queue, Ticket, Waiter},
    turns::Turn,
};
use crate::{
    algorithm::{AnsweredBy, Budget, Forecast, Outcome, Step, Verdict},
    clock::Now,
    error::Error,
    limiter::rate::counting::{Counts, Subject},
    quota::{Quota, SECOND},
};

/// A forecast is made anew once it may be off by one part in so many. That keeps the work for each
/// waiter the same however long the line is.
const FORECAST_ERROR: u128 = 16;

/// Up to so many turns are given back and booked anew to fit other costs. More are used as they are.
const MOST_REBOOKED: usize = 128;

/// A batch has different costs in it only once smaller ones than this have failed to keep up.
const MOST_ALIKE: usize = 8;

/// Replies about one block tell of ends that differ by as long as they took.
const SAME_BLOCK: u64 = SECOND / 20;

/// A refund or an increase, and who waits for its result.
pub(super) type Adjustment = (Subject, Step, AnsweredBy, oneshot::Sender<Result<Outcome, Error>>);

pub(super) enum Task {
    /// For a block or another quota. It answers so many calls for a look.
    Look(Subject, u32),
    /// As of a time. The senders are dropped when it is done.
    Book(Vec<(Ticket, Subject, Step)>, u64, Vec<oneshot::Sender<()>>),
    /// A turn that is booked ahead would keep the adjustments from being made.
    GiveBack(Vec<Turn>, Vec<Adjustment>),
    /// Those that cannot be given back are not to be used either.
    Void(Vec<Turn>),
}

#[derive(Default)]
pub(super) struct Line {
    pub(super) queue: Queue,
    pub(super) adjustments: Vec<Adjustment>,
    /// Reservations, which wait until every waiter ahead of them is booked.
    pub(super) reservations: Vec<oneshot::Sender<()>>,
    pub(super) looks_wanted: u32,
    void: Vec<Turn>,
    /// A waiter has left, and its turn is not what the next one needs.
    rebooks: bool,
    /// Its turns have been given back, or a block has kept it from booking any.
    is_rebooking: bool,
    /// Some waiters may no longer make it in time.
    needs_review: bool,
    /// The next turn is booked as of this time.
    booked_until: u64,
    blocked_until: u64,
    /// It doubles while the bookings do not get ahead of the time.
    batch_doublings: u32,
    /// The time of the last step, and of the last answer.
    pub(super) now: u64,
    heard_at: u64,
    /// `None` while turns are being given back. A forecast that is made then is a guess.
    told: Option<(Budget, Now)>,
    forecast: Option<Forecast>,
    is_guess: bool,
    /// How many tokens have been booked, adjusted or given up since it was made, and how many it has room for.
    drift: u128,
    reach: u64,
}

impl Line {
    /// The `offer` is what the count has answered to this waiter.
    pub(super) fn join(&mut self, waiter: Waiter, offer: &Outcome, now: Now) -> Ticket {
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
        self.drift += u128::from(left.cost);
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
        if self.forecast.is_none()
            || self.drift * FORECAST_ERROR >= self.queue.cost
            || step.cost > self.reach
        {
            self.forecast_anew(counts, subject, step.cost, now);
        }
        let blocked_for = self.blocked_until.saturating_sub(now.steady);
        let outcome = self.forecast.as_mut()?.run(step, &quota, now, blocked_for);
        self.reach -= step.charged(outcome.verdict);
        let may_overtake = outcome.verdict == Verdict::AT_ONCE;
        may_overtake
            .then(|| self.behind_last_turn(&quota, step, now.steady))
            .flatten()
            .or(Some(outcome))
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

    /// Gives those who cannot wait for their turns.
    fn forecast_anew(
        &mut self,
        counts: &Counts,
        subject: &Subject,
        cost: u64,
        now: Now,
    ) -> Vec<(Ticket, Outcome)> {
        self.reach = u64::try_from(self.queue.cost).unwrap_or(u64::MAX).saturating_add(cost);
        let turns = self.queue.turns.all();
        let last =
            turns.iter().rev().take_while(|turn| turn.at + SAME_BLOCK > turns[turns.len() - 1].at);
        let told =
            |(budget, then)| Forecast::of_budget(&budget, last.map(|turn| turn.cost).sum(), then);
        let copy = counts.forecast(subject, self.reach.saturating_mul(2), now);
        self.is_guess = copy.is_none() && self.told.is_none();
        let forecast =
            self.forecast.insert(copy.or_else(|| self.told.map(told)).unwrap_or_default());
        let (blocked_for, mut subject) =
            (self.blocked_until.saturating_sub(now.steady), subject.clone());
        self.drift = 0;
        let too_late = |(ticket, waiter): (_, &Waiter)| {
            subject.given = waiter.given.as_deref().copied();
            let (quota, mut step) = (counts.quota_of(&subject), waiter.booking(now.steady));
            if self.blocked_until.saturating_sub(waiter.since) > waiter.patience.with_block(&quota)
            {
                step.patience.nanos = 0;
            }
            let outcome = forecast.run(step, &quota, now, blocked_for);
            (!matches!(outcome.verdict, Verdict::Go(_))).then_some((ticket, outcome))
        };
        self.queue.unbooked().filter_map(too_late).collect()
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

    fn has_old_news(&self, lead: u64) -> bool {
        let is_due = self.queue.turns.all().front().is_some_and(|first| first.at <= self.now);
        is_due && self.queue.first().is_some() && self.now > self.heard_at.saturating_add(10 * lead)
    }

    /// A block can be lifted from elsewhere, and a remote count can change in any way.
    fn next_look(&self, lead: u64, look_every: u64) -> u64 {
        let may_change =
            self.queue.first().is_some() && (lead > 0 || self.blocked_until > self.now);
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
        let times =
            [next_turn, books_at, Some(self.blocked_until), Some(self.next_look(lead, look_every))];
        times.into_iter().flatten().filter(|time| *time > self.now).min().unwrap_or(u64::MAX)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.first().is_none()
            && self.queue.answers.is_empty()
            && self.queue.turns.all().is_empty()
            && self.adjustments.is_empty()
            && self.void.is_empty()
    }

    /// Comes after [`grant`](Self::grant). `key` has no quota given.
    pub(super) fn next_task(
        &mut self,
        counts: &Counts,
        key: &Subject,
        look_every: u64,
    ) -> Option<Task> {
        let (now, lead) = (self.now, counts.lead());
        let subject =
            |waiter: &Waiter| Subject { given: waiter.given.as_deref().copied(), ..key.clone() };
        if !self.void.is_empty() {
            return Some(Task::Void(mem::take(&mut self.void)));
        }
        match self.queue.first() {
            Some((_, first))
                if self.looks_wanted > 0
                    || self.has_old_news(lead)
                    || now >= self.next_look(lead, look_every) =>
            {
                return Some(Task::Look(subject(first), self.looks_wanted));
            }
            _ => self.looks_wanted = 0,
        }
        let next =
            self.queue.unbooked().next().map(|(_, next)| (subject(next), next.cost, next.since));
        let is_blocked = now < self.blocked_until;
        // A line with nothing booked ahead books first, or a stream of refunds would stop it.
        if next.is_none() || is_blocked || self.queue.turns.next_after(now).is_some() {
            let clears = mem::take(&mut self.rebooks) || !self.adjustments.is_empty();
            let mut spare = if next.is_none() { self.queue.spare } else { 0 };
            let turns = self.queue.take_turns(|turn| {
                let is_spare = spare.checked_sub(turn.cost).map(|left| spare = left).is_some();
                !turn.stands && (is_spare || (clears && !turn.quota.has_queue()))
            });
            if !turns.is_empty() || !self.adjustments.is_empty() {
                (self.booked_until, self.told, self.is_rebooking) = (now, None, true);
                self.drift += self.adjustments.iter().map(|it| u128::from(it.1.cost)).sum::<u128>();
                return Some(Task::GiveBack(turns, mem::take(&mut self.adjustments)));
            }
        }
        let reservations = mem::take(&mut self.reservations);
        let (next, cost, since) = next?;
        let (quota, last) = (counts.quota_of(&next), self.queue.turns.all().back());
        let count = match last {
            _ if !reservations.is_empty() => usize::MAX,
            _ if is_blocked => return None,
            _ if quota.has_queue() => usize::MAX,
            Some(last)
                if last.at > now.saturating_add(lead)
                    && self.queue.first().is_some_and(|it| self.queue.is_booked(it.0)) =>
            {
                return None;
            }
            _ => 1 << self.batch_doublings,
        };
        let as_of = counts.time_of(self.booked_until.max(self.blocked_until).max(since));
        let mut credit = if quota.lets_turns_add_up(cost) { self.queue.spare } else { 0 };
        let order = |(ticket, waiter): (_, &Waiter)| {
            let (cost, books_past_block) =
                (waiter.cost - mem::take(&mut credit), !reservations.is_empty());
            (ticket, subject(waiter), Step { cost, books_past_block, ..waiter.booking(as_of) })
        };
        let earned = quota
            .pace
            .whole_tokens(quota.pace.drained_in(2 * lead).min(quota.pace.parts(Quota::MAX_COUNT)));
        let mut room = cost.max(earned + self.told.map_or(0, |(budget, _)| budget.remaining));
        let fits = |(_, waiter): &(_, &Waiter)| {
            let is_near = room.checked_sub(waiter.cost).map(|left| room = left).is_some();
            // Calls may overtake each other, which only among equal costs does no harm.
            count == usize::MAX || (is_near && (count > MOST_ALIKE || waiter.cost == cost))
        };
        let waiters = self.queue.unbooked().filter(|(_, waiter)| waiter.cost > 0);
        let orders = waiters.take_while(fits).take(count).map(order).collect();
        Some(Task::Book(orders, as_of, reservations))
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
        if outcome
            .budget
            .zip(self.queue.turns.all().back())
            .is_some_and(|(budget, last)| is_off(budget, last))
        {
            self.void_turns(|turn| turn.at > now.steady);
        }
        if calls > 0 {
            self.forecast = None;
        }
        if self.void.is_empty() && mem::take(&mut self.needs_review) {
            for (ticket, outcome) in self.forecast_anew(counts, subject, 0, now) {
                self.queue.refuse(ticket, outcome);
            }
        }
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
                    let (at, budget) = (
                        then.steady.saturating_add(wait),
                        outcome.budget.map(|it| it.later_by(wait)),
                    );
                    // Replies take different times, which must not change the order. But the calls of
                    // one batch may have overtaken each other.
                    let last = self.queue.turns.all().back().map_or(0, |last| last.at);
                    let at = if last <= at.saturating_add(took) {
                        at.max(last)
                    } else {
                        at.max(before_batch)
                    };
                    let stands = outcome.receipt.is_none();
                    self.queue.add_turn(Turn {
                        at,
                        cost,
                        quota,
                        outcome: Outcome { budget, ..outcome },
                        stands,
                    });
                    (self.booked_until, self.drift) = (at, self.drift + u128::from(cost));
                }
                Verdict::NotYet(_) if outcome.barred.blocked_for > 0 && !step.books_past_block => {}
                _ if self.queue.is_booked(ticket) => {}
                _ => {
                    self.drift += u128::from(step.cost);
                    self.queue.refuse(ticket, outcome);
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

    fn hear(&mut self, outcome: &Outcome, then: Now) {
        self.heard_at = then.steady;
        if let Some(budget) = outcome.budget {
            self.forecast.take_if(|_| {
                self.is_guess || self.told.is_some_and(|(told, _)| told.quota != budget.quota)
            });
            self.told = Some((budget, then));
        }
        let until = then.steady.saturating_add(outcome.barred.blocked_for);
        if outcome.barred.blocked_for == 0 {
            if self.blocked_until > until {
                (self.blocked_until, self.forecast) = (until, None);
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
