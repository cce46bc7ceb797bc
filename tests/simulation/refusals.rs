//! Every refusal has a cause in the history, and asks for no longer a wait than the quota explains.

use tower_weir::Reason;

use crate::{
    Ms,
    count::Count,
    history::{Answer, Call, History, Span},
    room::Findings,
};

/// After waiters have left, a line's estimate of its own length may be too long by a sixteenth.
const ESTIMATE: f64 = 17.0 / 16.0;

pub fn judge(history: &History) -> Result<(), String> {
    for count in history.counts() {
        let found = count.follow();
        let lockouts = lockouts(&count, &found);
        for call in &count.calls {
            let Answer::Refused { rule, reason, retry_after } = call.answer else { continue };
            let id = call.id;
            ensure!(!matches!(reason, Reason::CostTooHigh | Reason::Closed), "#{id}: {reason:?}");
            let Some((wait, sleepers)) = prospect(&count, &found, call) else { continue };
            let (set_up, asked) = (count.set_up, Span(call.at, call.end));
            let is_locked_out = |(by, span): &(usize, Span)| {
                let is_before = *by < id || (*by > id && set_up.remote.is_some());
                is_before && span.meets(Span(call.at, call.at + set_up.slack()))
            };
            match reason {
                Reason::TooManyWaiters => {
                    let is_full = set_up.max_waiters.is_some_and(|most| sleepers >= most);
                    let has_kept = count.others_in(call, asked).any(|other| other.is_kept);
                    ensure!(is_full || has_kept, "#{id} finds no place, with {sleepers} asleep");
                    continue;
                }
                Reason::Blocked if lockouts.iter().any(is_locked_out) => continue,
                Reason::Blocked => {
                    ensure!(rule == 0 && set_up.lockout.is_some(), "#{id} is not blocked");
                }
                Reason::OverQuota => {}
                _ => continue,
            }
            let plans = count.plans_in(asked);
            let queue = count.rule.queue_time(plans.highest().unwrap_or(2));
            let left = call.ask.longest_wait.saturating_sub(call.end - call.at) as f64;
            let left = queue.map_or(left, |queue| left.min(queue));
            let has_left = |it: &&Call| it.at < it.end && it.end <= call.end && it.goes().is_none();
            let estimate = if count.calls.iter().any(has_left) { ESTIMATE } else { 1.0 };
            let longest = wait * estimate + set_up.slack() as f64;
            // At the end of its patience a request is refused even if its turn is about to come.
            let is_fresh = count.asked_at(call) == call.at;
            let fits = longest < left || (wait == 0.0 && is_fresh);
            ensure!(!fits, "#{id} is refused, though it could go within {wait:.1}");
            ensure!(
                reason == Reason::Blocked || retry_after as f64 <= longest,
                "#{id} is told to wait {retry_after}, though it could go within {wait:.1}"
            );
        }
    }
    Ok(())
}

/// The longest that a refused call would have waited behind all the others, and how many of those
/// may be asleep.
fn prospect(count: &Count<'_>, found: &Findings, call: &Call) -> Option<(f64, usize)> {
    let (mut books, plan) = found.at_refusal.get(&call.id)?.clone();
    let (from, mut sleepers) = (count.asked_at(call), 0);
    let is_instant = |it: &Call| count.set_up.remote.is_none() && it.life().1 == it.at;
    let is_ahead = |other: &&&Call| {
        let takes_nothing = is_instant(other) && other.goes().is_none();
        let came_later = is_instant(call) && other.id > call.id;
        let is_there = other.life().meets(Span(from, call.end));
        other.id != call.id && is_there && !takes_nothing && !came_later
    };
    for other in count.calls.iter().filter(is_ahead) {
        // How a window is packed depends on the order, which is not known.
        let cost = if count.rule.is_meter() { other.ask.cost } else { count.largest_cost };
        books.advance_to(books.now + books.wait(cost, plan));
        books.charge(cost, plan, None);
        let has_come = other.at + count.set_up.round_trip() >= from;
        sleepers += usize::from(books.now > from as f64 || !has_come);
    }
    Some((books.now - from as f64 + books.wait(call.ask.cost, plan), sleepers))
}

/// When the key may be locked out, and by whose refusal.
fn lockouts(count: &Count<'_>, found: &Findings) -> Vec<(usize, Span)> {
    let Some((first, longest)) = count.set_up.lockout else { return Vec::new() };
    let is_remote = count.set_up.remote.is_some();
    let (mut lockouts, mut undone_at) = (Vec::<(usize, Span)>::new(), None);
    for call in &count.calls {
        let until = match call.answer {
            // It fell in that lockout, and did not make it longer.
            Answer::Refused { .. } if undone_at.is_some_and(|time| call.end < time) => continue,
            Answer::Refused { reason: Reason::Blocked, retry_after, .. } => {
                let starts_one = !is_remote && lockouts.iter().all(|(_, span)| span.1 < call.at);
                undone_at =
                    undone(count, found, call).filter(|it| starts_one && *it < call.at + first);
                undone_at.unwrap_or(call.end + retry_after.min(longest))
            }
            // These may have started one that their callers did not hear of.
            Answer::Refused { rule: 1, .. } => call.end + longest,
            _ if is_remote && (call.is_kept || call.answer == Answer::Left) => call.end + longest,
            _ => continue,
        };
        lockouts.push((call.id, Span(call.at, until)));
    }
    lockouts
}

/// When a whole refund is sure to have undone the lockout that `call` started.
fn undone(count: &Count<'_>, found: &Findings, call: &Call) -> Option<Ms> {
    let (books, plan) = found.at_refusal.get(&call.id)?;
    let mut books = books.clone();
    for other in count.calls.iter().filter(|it| it.id < call.id && it.life().1 >= call.at) {
        match other.goes() {
            Some(time) if time == call.at => books.charge(other.ask.cost, *plan, Some(other.id)),
            None if other.end == other.at => {}
            _ => return None,
        }
    }
    let undoes = |other: &&&Call| {
        let (mut books, tokens) = (books.clone(), found.refunds.get(&other.id));
        books.refund(tokens.copied().unwrap_or(0.0), other.id);
        other.id < call.id && other.true_cost() == 0 && books.wait(call.ask.cost, *plan) == 0.0
    };
    let times = count.calls.iter().filter(undoes).filter_map(|other| other.settled);
    times.map(|span| span.1).filter(|time| *time > call.end).min()
}
