//! The requests that wait for each key, so that a block can put them off in order.
//!
//! A sleeper has a turn booked. If a block covers the first such turn, all of the key's are given
//! back, and their requests are *held* with nothing booked. When the block ends they ask again, one
//! after another, and so come out at the quota's pace.

use std::{
    collections::{BTreeMap, HashMap},
    ops::RangeInclusive,
    task::{Context, Poll, Waker},
};

use super::settlement::Part;
use crate::{
    key::Fingerprint,
    quota::Quota,
    sync::{Mutex, lock},
};

/// Replies about one block tell of ends that differ by as long as they took.
const SAME_BLOCK_NANOS: u64 = 50_000_000;

/// Times are on the limiter's clock.
#[derive(Default)]
pub(super) struct Lines(Mutex<Lists>);

#[derive(Default)]
struct Lists {
    sleepers: BTreeMap<(u64, Ticket), Sleeper>,
    holds: HashMap<Fingerprint, Hold>,
    tickets_given: u64,
}

/// When a request first had to wait, and a number that no other has.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(u64, u64);

pub(super) struct Sleeper {
    pub(super) turn: u64,
    pub(super) part: Option<Part>,
    /// The quota given for its request.
    pub(super) quota: Option<Box<Quota>>,
    pub(super) waker: Option<Waker>,
}

#[derive(Default)]
struct Hold {
    until: u64,
    held: BTreeMap<Ticket, Option<Waker>>,
}

/// How things stand for a request that is held.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Prospect {
    pub(super) until: u64,
    pub(super) is_first: bool,
}

fn all_of(key: Fingerprint) -> RangeInclusive<(u64, Ticket)> {
    (key.bits(), Ticket(0, 0))..=(key.bits(), Ticket(u64::MAX, u64::MAX))
}

impl Lines {
    pub(super) fn ticket(&self, now: u64) -> Ticket {
        let mut lists = lock(&self.0);
        lists.tickets_given += 1;
        Ticket(now, lists.tickets_given)
    }

    pub(super) fn sleep(&self, key: Fingerprint, ticket: Ticket, sleeper: Sleeper) {
        lock(&self.0).sleepers.insert((key.bits(), ticket), sleeper);
        self.release(key, ticket);
    }

    /// Says whether it still had its turn.
    pub(super) fn get_up(&self, key: Fingerprint, ticket: Ticket) -> bool {
        lock(&self.0).sleepers.remove(&(key.bits(), ticket)).is_some()
    }

    pub(super) fn poll_put_off(
        &self,
        key: Fingerprint,
        ticket: Ticket,
        cx: &Context<'_>,
    ) -> Poll<()> {
        match lock(&self.0).sleepers.get_mut(&(key.bits(), ticket)) {
            Some(sleeper) => sleeper.waker = Some(cx.waker().clone()),
            None => return Poll::Ready(()),
        }
        Poll::Pending
    }

    /// The key is blocked `until` then. Gives the sleepers that are now held, the latest turn first,
    /// for the caller to refund and wake.
    pub(super) fn block(&self, key: Fingerprint, until: u64) -> Vec<Sleeper> {
        let (mut put_off, mut wakers) = (Vec::new(), Vec::new());
        {
            let Lists { sleepers, holds, .. } = &mut *lock(&self.0);
            if sleepers.range(all_of(key)).next().is_some_and(|(_, first)| first.turn < until) {
                let hold = holds.entry(key).or_default();
                for ((_, ticket), sleeper) in sleepers.extract_if(all_of(key), |_, _| true) {
                    hold.held.insert(ticket, None);
                    put_off.push(sleeper);
                }
            }
            if let Some(hold) = holds.get_mut(&key)
                && (until.abs_diff(hold.until) > SAME_BLOCK_NANOS || !put_off.is_empty())
            {
                hold.until = until;
                wakers.extend(hold.held.values_mut().filter_map(Option::take));
            }
        }
        wakers.into_iter().for_each(Waker::wake);
        put_off.sort_by_key(|sleeper| sleeper.turn);
        put_off.reverse();
        put_off
    }

    pub(super) fn unblock(&self, key: Fingerprint, now: u64) {
        let first = lock(&self.0).holds.get_mut(&key).and_then(|hold| {
            hold.until = hold.until.min(now);
            hold.held.first_entry()?.into_mut().take()
        });
        first.into_iter().for_each(Waker::wake);
    }

    pub(super) fn hold(&self, key: Fingerprint, ticket: Ticket, until: u64) {
        let mut lists = lock(&self.0);
        let hold = lists.holds.entry(key).or_default();
        hold.until = until;
        hold.held.insert(ticket, None);
    }

    /// Wakes the caller when that changes.
    pub(super) fn prospect(&self, key: Fingerprint, ticket: Ticket, cx: &Context<'_>) -> Prospect {
        let mut lists = lock(&self.0);
        let hold = lists.holds.entry(key).or_default();
        hold.held.insert(ticket, Some(cx.waker().clone()));
        Prospect { until: hold.until, is_first: hold.held.keys().next() == Some(&ticket) }
    }

    /// Ends a request's hold, if it has one.
    pub(super) fn release(&self, key: Fingerprint, ticket: Ticket) {
        let mut lists = lock(&self.0);
        let Some(hold) = lists.holds.get_mut(&key) else { return };
        hold.held.remove(&ticket);
        if let Some(first) = hold.held.first_entry() {
            let waker = first.into_mut().take();
            drop(lists);
            return waker.into_iter().for_each(Waker::wake);
        }
        lists.holds.remove(&key);
        let len = lists.holds.len();
        if lists.holds.capacity() > 8 * len {
            lists.holds.shrink_to(2 * len);
        }
    }
}
