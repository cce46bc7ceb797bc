//! Nobody waits while the quota has room. The books follow what really went, so one early
//! difference from the limiter does not spoil the rest of a history.

use std::collections::HashMap;

use crate::{
    Ms, NEVER,
    books::Books,
    count::Count,
    doubts::Doubts,
    history::{Answer, Call, History, Span},
    rule::Plan,
    script::What,
};

/// What happens to a count. Within a millisecond they are taken in this order, which leaves the
/// books fullest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Reset,
    UnseenTurn,
    Refusal(usize),
    Turn(usize),
    Increase(usize),
    Decrease(usize),
    Recovery,
    /// The plans, the excuses or the waiters change.
    Other,
}

/// What the books say of one count.
pub struct Findings {
    /// When there was room for the largest request that waited.
    room: Vec<Span>,
    /// For each refusal with no excuse, the books as they stood when it was asked for.
    pub at_refusal: HashMap<usize, (Books, Plan)>,
    /// The decreases that were sure to come back.
    pub refunds: HashMap<usize, f64>,
}

pub fn judge(history: &History) -> Result<(), String> {
    let counts: Vec<_> = history.counts().into_iter().map(|it| (it.follow().room, it)).collect();
    for call in &history.calls {
        let mut idle = Vec::from_iter(counts[0].1.waits(call));
        for (room, count) in &counts {
            if count.calls.iter().any(|other| other.id == call.id) {
                let common = |a: Span| room.iter().map(move |b| Span(a.0.max(b.0), a.1.min(b.1)));
                idle = idle.into_iter().flat_map(common).filter(|it| it.0 < it.1).collect();
            }
        }
        let long = idle.iter().find(|span| span.1 - span.0 > history.set_up.slack());
        ensure!(long.is_none(), "#{} waits through {:?}, with room for it", call.id, long.unwrap());
    }
    Ok(())
}

impl Count<'_> {
    /// While somebody is kept from going by this call's wait.
    fn waits(&self, call: &Call) -> Option<Span> {
        let from = if call.is_reservation() { call.at } else { call.polled_from() };
        let until = call.cancelled().map_or(call.life().1, |cancelled| cancelled.0);
        let is_seen = call.polled_from() < NEVER && !(call.is_kept && call.is_reservation());
        is_seen.then_some(Span(from, until))
    }

    /// When the calls that led to a refusal may have begun.
    pub fn asked_at(&self, call: &Call) -> Ms {
        call.at.max(call.end.saturating_sub(self.set_up.slack()))
    }

    fn events(&self, doubts: &Doubts) -> Vec<(Ms, Event)> {
        let mut events =
            Vec::from_iter(doubts.unseen_turns.iter().map(|&at| (at, Event::UnseenTurn)));
        for call in &self.calls {
            let id = call.id;
            match (call.answer, call.settled) {
                (Answer::Refused { rule, .. }, _) if rule == self.rule_number && !call.is_kept => {
                    events.push((self.asked_at(call), Event::Refusal(id)));
                }
                (Answer::Goes(_), _) if call.cancelled().is_some() => {}
                (Answer::Goes(at), settled) => {
                    let is_more = call.true_cost() > call.ask.cost;
                    let change = if is_more { Event::Increase(id) } else { Event::Decrease(id) };
                    events.push((at, Event::Turn(id)));
                    events.extend(settled.map(|span| (span.1.max(at), change)));
                }
                _ => {}
            }
        }
        let is_sure = |at| {
            self.set_up.remote.is_none()
                && !self.calls.iter().any(|it| self.books_on_arrival(it) && it.life().holds(at))
        };
        let resets = self.orders.iter().filter(|it| it.what == What::Reset && is_sure(it.at));
        events.extend(resets.map(|order| (order.at, Event::Reset)));
        events.extend(self.history.troubles().map(|span| (span.1, Event::Recovery)));
        let spans = self.calls.iter().filter_map(|call| self.waits(call));
        let edges =
            spans.chain(doubts.excuses.iter().copied()).flat_map(|it| [it.0, it.1, it.1 + 1]);
        events.extend(edges.chain(self.plans.iter().map(|it| it.0)).map(|at| (at, Event::Other)));
        events.retain(|(at, _)| *at < NEVER);
        events.sort_unstable();
        events.dedup_by(|a, b| a == b && a.1 == Event::Other);
        events
    }

    pub fn follow(&self) -> Findings {
        let (doubts, slack) = (self.doubts(), self.set_up.slack() as f64);
        let is_excused = |span: Span| doubts.excuses.iter().any(|excuse| excuse.meets(span));
        let waits: Vec<_> =
            self.calls.iter().filter_map(|it| Some((self.waits(it)?, it))).collect();
        let (at_refusal, refunds) = (HashMap::new(), HashMap::new());
        let mut found = Findings { room: Vec::new(), at_refusal, refunds };
        let (mut books, mut plan, mut unseen) = (Books::new(self.rule), 0, 0);
        let (mut room_since, mut is_all_paid_in_order) = (None, true);
        let events = self.events(&doubts);
        for (index, &(now, event)) in events.iter().enumerate() {
            let plans = self.plans_in(Span(now, now));
            plan = plans.lowest().unwrap_or(plan);
            books.advance_to(now as f64);
            books.note(plans);
            let call = |id: usize| &self.history.calls[id];
            let lowest_in = |span| self.plans_in(span).lowest().unwrap_or(0);
            match event {
                Event::Reset => books.clear(),
                Event::UnseenTurn => unseen += 1,
                Event::Refusal(id) => {
                    let span = Span(now, call(id).end);
                    let is_unseen =
                        unseen > 0 || doubts.unseen_turns.iter().any(|it| span.holds(*it));
                    if !is_unseen && !is_excused(span) {
                        found.at_refusal.insert(id, (books.clone(), plan));
                    }
                }
                Event::Turn(id) => {
                    let stands = self.books_on_arrival(call(id)) || call(id).is_kept;
                    let plan = if stands { lowest_in(call(id).life()) } else { plan };
                    books.charge(call(id).ask.cost, plan, Some(id));
                    is_all_paid_in_order &= !call(id).is_kept && !is_excused(Span(now, now));
                    if is_all_paid_in_order && !self.may_wait_elsewhere(call(id)) {
                        books.trust_warmth(self.largest_cost);
                    }
                }
                Event::Increase(id) => {
                    let plan = lowest_in(Span(call(id).at, now));
                    books.charge(call(id).true_cost() - call(id).ask.cost, plan, None);
                    is_all_paid_in_order = false;
                }
                Event::Decrease(id) => {
                    if let Some(tokens) = self.sure_refund(call(id)).filter(|_| unseen == 0) {
                        books.refund(tokens, id);
                        found.refunds.insert(id, tokens);
                    }
                }
                // The nodes charge what they admitted alone, up to a spent quota.
                Event::Recovery => {
                    let spent = self.rule.may_owe(2, 0.0).ceil() as u64 + self.largest_cost;
                    let spent = if self.rule.is_meter() { spent } else { self.rule.counts[2] };
                    books.charge(spent, plan, None);
                    is_all_paid_in_order = false;
                }
                Event::Other => {}
            }
            let Some(&(next, _)) = events.get(index + 1).filter(|next| next.0 > now) else {
                continue;
            };
            let waiting = waits.iter().filter(|(span, _)| span.0 <= now && now < span.1);
            let needed = waiting.clone().map(|(_, call)| call.ask.cost).max();
            let is_excused = is_excused(Span(now, now));
            if !is_excused && waiting.clone().any(|(_, call)| self.is_sure_to_ask(call)) {
                books.ask_under(plan);
            }
            // An unseen turn has come by the time that there has been room for it.
            loop {
                let cost = needed.filter(|_| unseen == 0).unwrap_or(self.largest_cost);
                let wait = if is_excused { f64::INFINITY } else { books.wait(cost, plan) };
                if wait > 0.0 {
                    found.room.extend(room_since.take().map(|from| whole(from, books.now)));
                }
                if books.now + wait >= next as f64 {
                    break;
                }
                let from = *room_since.get_or_insert(books.now + wait);
                is_all_paid_in_order |= unseen == 0 && !is_excused;
                let taken = (from + slack).max(books.now);
                if unseen == 0 || taken >= next as f64 {
                    break;
                }
                books.advance_to(taken);
                books.charge(doubts.unseen_cost, plan, None);
                found.room.push(whole(from, taken));
                (room_since, unseen) = (None, unseen - 1);
            }
        }
        found.room.extend(room_since.map(|from| whole(from, NEVER as f64)));
        found
    }

    /// Whether it is booked under the plan of the moment for as long as it waits.
    fn is_sure_to_ask(&self, call: &Call) -> bool {
        !self.books_on_arrival(call) && !self.may_wait_elsewhere(call) && !call.is_kept
    }
}

fn whole(from: f64, to: f64) -> Span {
    Span(from.ceil() as Ms, to.floor() as Ms)
}
