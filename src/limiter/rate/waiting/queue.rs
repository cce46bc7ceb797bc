//! The waiters of one key, and which of them the booked turns are enough for.

use std::{
    collections::{BTreeMap, HashMap},
    task::Waker,
    time::Duration,
};

use super::turns::{Due, Turn, Turns};
use crate::{
    algorithm::{Op, Outcome, Patience, Step, Verdict, Wants},
    quota::Quota,
};

/// A waiter's number, which gives the order.
pub(super) type Ticket = u64;

pub(super) struct Waiter {
    pub(super) cost: u64,
    pub(super) given: Option<Box<Quota>>,
    /// From the time `since` when it has waited.
    pub(super) patience: Patience,
    pub(super) since: u64,
    /// Its turn, as foreseen on arrival.
    pub(super) expected: u64,
    pub(super) waker: Option<Waker>,
}

impl Waiter {
    pub(super) fn booking(&self, now: u64) -> Step {
        let patience = self.patience.after(now.saturating_sub(self.since));
        Step { patience, is_from_line: true, ..Step::plain(Op::Take, self.cost, Wants::Budget) }
    }
}

/// No booked turn is enough for the first waiter, so one after another would lapse.
pub(super) struct AllTooSmall;

#[derive(Default)]
pub(super) struct Queue {
    pub(super) waiters: BTreeMap<Ticket, Waiter>,
    /// Of all the waiters.
    pub(super) cost: u128,
    pub(super) turns: Turns,
    /// The turns are enough for those before this ticket, with so many tokens to spare.
    unbooked_from: Ticket,
    pub(super) spare: u64,
    tickets_given: Ticket,
    /// Kept until their waiters are polled, which may be never.
    pub(super) answers: HashMap<Ticket, Outcome>,
    /// To be woken once the lock is released.
    pub(super) wakers: Vec<Waker>,
    /// Turns that fit nobody, to be given back then. The line does not wait for that.
    pub(super) lapsed: Vec<Turn>,
}

impl Queue {
    pub(super) fn first(&self) -> Option<(Ticket, &Waiter)> {
        self.waiters.first_key_value().map(|(ticket, waiter)| (*ticket, waiter))
    }

    pub(super) fn unbooked(&self) -> impl Iterator<Item = (Ticket, &Waiter)> {
        self.waiters.range(self.unbooked_from..).map(|(ticket, waiter)| (*ticket, waiter))
    }

    pub(super) fn is_booked(&self, ticket: Ticket) -> bool {
        ticket < self.unbooked_from
    }

    pub(super) fn join(&mut self, waiter: Waiter) -> Ticket {
        self.tickets_given += 1;
        self.cost += u128::from(waiter.cost);
        self.waiters.insert(self.tickets_given, waiter);
        self.share_out(0);
        self.tickets_given
    }

    /// What was booked for it goes to those behind.
    pub(super) fn remove(&mut self, ticket: Ticket) -> Option<Waiter> {
        let waiter = self.waiters.remove(&ticket)?;
        self.cost -= u128::from(waiter.cost);
        self.share_out(if self.is_booked(ticket) { waiter.cost } else { 0 });
        Some(waiter)
    }

    /// Gives a waiter an answer that needs no turn, which is mostly a refusal.
    pub(super) fn send_off(&mut self, ticket: Ticket, outcome: Outcome) {
        if let Some(waiter) = self.remove(ticket) {
            self.answer(ticket, waiter, outcome);
        }
    }

    fn answer(&mut self, ticket: Ticket, waiter: Waiter, outcome: Outcome) {
        self.answers.insert(ticket, outcome);
        self.wakers.extend(waiter.waker);
    }

    pub(super) fn add_turn(&mut self, turn: Turn) {
        self.share_out(turn.cost);
        self.turns.add(turn);
    }

    /// The latest turns while `is_due`, the latest first.
    pub(super) fn take_turns(&mut self, is_due: impl FnMut(&Turn) -> bool) -> Vec<Turn> {
        let turns = self.turns.take_last(is_due);
        match self.spare.checked_sub(turns.iter().map(|turn| turn.cost).sum()) {
            Some(spare) => self.spare = spare,
            None => self.share_anew(),
        }
        turns
    }

    /// Lets go those whose turns have come.
    pub(super) fn grant(&mut self, now: u64) -> Result<(), AllTooSmall> {
        while let Some((ticket, &Waiter { cost, since, .. })) = self.first() {
            let turn = match self.turns.take_due(cost, now) {
                (Due::Enough, turn) => turn,
                (Due::NotYet, _) => return Ok(()),
                (Due::Lapsed(turns), _) => {
                    self.lapsed.extend(turns);
                    self.share_anew();
                    return self
                        .turns
                        .all()
                        .iter()
                        .any(|turn| turn.cost >= cost)
                        .then_some(())
                        .ok_or(AllTooSmall);
                }
            };
            let (at, outcome) = turn.map_or((now, Outcome::PASSED), |turn| (turn.at, turn.outcome));
            let verdict = Verdict::Go(Duration::from_nanos(at.saturating_sub(since)));
            self.cost -= u128::from(cost);
            if let Some(waiter) = self.waiters.remove(&ticket) {
                self.answer(ticket, waiter, Outcome { verdict, ..outcome });
            }
        }
        self.turns.drop_past(now);
        self.share_anew();
        Ok(())
    }

    fn share_anew(&mut self) {
        (self.unbooked_from, self.spare) = (0, 0);
        self.share_out(self.turns.all().iter().map(|turn| turn.cost).sum());
    }

    fn share_out(&mut self, tokens: u64) {
        self.spare += tokens;
        for (ticket, waiter) in self.waiters.range(self.unbooked_from..) {
            let Some(spare) = self.spare.checked_sub(waiter.cost) else { return };
            (self.spare, self.unbooked_from) = (spare, ticket + 1);
        }
    }
}
