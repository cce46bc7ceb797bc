//! The plain model: one state, and `Quota::step` for each request as it comes.

use std::time::Duration;

use tower_weir::{
    Reason,
    backend::{State, Verdict},
};

use crate::{
    Ms, NEVER,
    count::Count,
    history::{Answer, Call, History},
    player::rounded_up,
    script::Caller,
};

fn step(count: &Count<'_>) -> impl Fn(&mut State, &Call) -> Verdict {
    let epoch = Duration::from_secs(1_800_000_000);
    let plan = count.calls[0].ask.plan.unwrap_or(count.rule.built_in);
    let (quota, ms) = (count.rule.quota(plan, epoch), Duration::from_millis);
    move |state, it| quota.step(state, epoch + ms(it.at), it.ask.cost, ms(it.ask.longest_wait))
}

/// The first time at which anything but arriving and waiting happens.
fn first_disturbance(count: &Count<'_>, minds_leavers: bool) -> Ms {
    let of_call = |call: &&Call| {
        let is_turned_away = matches!(call.answer, Answer::Refused { reason, .. }
            if matches!(reason, Reason::Blocked | Reason::TooManyWaiters));
        let is_other = call.ask.plan != count.calls[0].ask.plan || count.may_wait_elsewhere(call);
        [
            (is_turned_away || is_other).then_some(call.at),
            (minds_leavers && call.answer == Answer::Left).then_some(call.end),
            call.settled.map(|span| span.0),
        ]
    };
    let calls = count.calls.iter().flat_map(of_call).flatten();
    let events = count.orders.iter().map(|order| order.at);
    calls.chain(events).chain(count.history.troubles().map(|it| it.0)).min().unwrap_or(NEVER)
}

pub fn judge_turns(history: &History) -> Result<(), String> {
    for count in history.counts().iter().filter(|_| history.set_up.remote.is_none()) {
        let (step, mut state, until) = (step(count), State::new(), first_disturbance(count, true));
        for call in count.calls.iter().take_while(|call| call.at < until) {
            let (is_final, expected) = match step(&mut state, call) {
                Verdict::Go(wait) => {
                    let turn = call.at + rounded_up(wait);
                    let goes = turn.max(call.polled_from());
                    (goes.min(call.life().1) < until && goes < NEVER, Answer::Goes(goes))
                }
                Verdict::NotYet(wait) => {
                    let (reason, retry_after) = (Reason::OverQuota, rounded_up(wait));
                    (true, Answer::Refused { rule: 0, reason, retry_after })
                }
                verdict => panic!("every plan holds every cost, but the step gives {verdict:?}"),
            };
            ensure!(!is_final || call.answer == expected, "#{} should get {expected:?}", call.id);
        }
    }
    Ok(())
}

/// The model knows who will leave, and books nothing for them. That is no advantage while all
/// requests cost the same and nobody is refused for the length of the line.
pub fn judge_total(history: &History) -> Result<(), String> {
    for count in history.counts() {
        let has_leavers = count.calls.iter().any(|call| call.answer == Answer::Left);
        let is_alike = |call: &&Call| {
            let first = count.calls[0].ask;
            let is_patient = call.ask.longest_wait == NEVER && !count.books_on_arrival(call);
            (call.ask.cost, call.ask.longest_wait) == (first.cost, first.longest_wait)
                && (is_patient || !has_leavers)
                && !call.is_kept
        };
        if first_disturbance(&count, false) < NEVER || !count.calls.iter().all(is_alike) {
            continue;
        }
        let (step, mut state, mut expected) = (step(&count), State::new(), 0);
        for call in &count.calls {
            let mut after = state.clone();
            let Verdict::Go(wait) = step(&mut after, call) else { continue };
            // A leaver may have to wait out the calls as well.
            let needs = rounded_up(wait) + history.set_up.slack();
            if !matches!(call.ask.caller, Caller::LeavesAfter(time) if time < needs) {
                (state, expected) = (after, expected + 1);
            }
        }
        let admitted = count.calls.iter().filter(|call| call.goes().is_some()).count();
        let least = (expected * 4 / 5_usize).saturating_sub(history.set_up.nodes());
        ensure!(admitted >= least, "{admitted} go, where a plain model admits {expected}");
    }
    Ok(())
}
