//! A request's way past the stock.

use std::sync::Arc;

use tokio::{runtime::Handle, sync::watch, time::timeout};

use super::{errands::Errands, stock::Stock, stocks::Stocks};
use crate::{
    algorithm::{AnsweredBy, AtOnce, Outcome, Patience, Step, Verdict},
    clock::Now,
    key::Fingerprint,
    limiter::{Background, rate::counting::Subject},
    quota::Quota,
    sync::{atomic::Ordering::Relaxed, lock, try_lock},
};

/// A request asks again when tokens have gone back since it was sent.
const MOST_TRIES: u32 = 3;

/// A line's turns may be used long after they are booked, so they come from the backend.
fn is_for_stock(step: &Step) -> bool {
    step.op.is_request() && !step.is_from_line
}

impl Stocks {
    /// As a table's. It leaves a request that has a call to start to [`answer_now`](Self::answer_now).
    #[inline(never)]
    pub(crate) fn take_at_once(
        &self,
        (key, given, cost): (Fingerprint, Option<&Quota>, u64),
        patience: Patience,
        system_time: &mut Option<Now>,
        holds_a_shard: bool,
        others_go: Option<impl FnOnce(&mut Option<Now>) -> bool>,
    ) -> AtOnce {
        let (shelf, mut room) = (self.shelf(key), None);
        let quota = self.remote.quotas.get(Some(key), given, &mut room);
        let now = self.remote.clock.read_once(system_time).steady;
        let mut shelf = if holds_a_shard { try_lock(shelf) } else { Some(lock(shelf)) };
        match shelf.as_mut().and_then(|shelf| shelf.get(key)) {
            Some(stock) if stock.quota == *quota => {
                let others_go = others_go.map(|go| || go(system_time));
                stock.take_at_once(cost, patience.under(quota) == 0, now, others_go)
            }
            _ => AtOnce::Unknown,
        }
    }

    /// Every request comes by here or by the short way, so this is where a key is seen to be busy.
    #[inline(never)]
    pub(crate) fn answer_now(
        self: &Arc<Self>,
        subject: &Subject,
        step: Step,
        outcome: &mut Outcome,
    ) -> Option<Verdict> {
        let serve = |stock: &mut Stock, now, errands: &mut Errands| {
            let served = stock.serve(step, now, errands);
            // One that has only looked comes back to be charged.
            if served.is_none_or(|it| it.verdict != Verdict::AT_ONCE || it.receipt.is_some()) {
                stock.note(step.cost, now);
            }
            served
        };
        if is_for_stock(&step)
            && self.has_stock_else_sight(subject, step.cost)
            && let Some(served) = self.with_stock(subject, serve).flatten()
        {
            *outcome = served;
            return Some(served.verdict);
        }
        self.remote.recall(subject, step, outcome)
    }

    fn has_stock_else_sight(self: &Arc<Self>, subject: &Subject, cost: u64) -> bool {
        if !self.is_open.load(Relaxed) {
            self.forget(subject.fingerprint);
            return false;
        }
        let (key, now, quota) = (subject.fingerprint, self.now(), self.remote.quota_here(subject));
        let mut shelf = lock(self.shelf(key));
        shelf.tidy(now);
        let has_stock = shelf.get(key).is_some();
        if !has_stock && (1..=quota.spare_of(quota.capacity())).contains(&cost) {
            shelf.sight(subject, quota, cost, now);
        }
        has_stock
    }

    /// Whether some of the key's tokens are here or on their way, so that the backend alone cannot tell.
    pub(crate) fn has_tokens_of(&self, key: Fingerprint) -> bool {
        let mut shelf = lock(self.shelf(key));
        shelf.get(key).is_some_and(|stock| stock.held() > 0 || stock.fetch_under_way().is_some())
    }

    pub(crate) async fn ask(self: &Arc<Self>, subject: &Subject, step: Step) -> Outcome {
        if is_for_stock(&step) && self.has_tokens_of(subject.fingerprint) {
            return Box::pin(self.ask_beside_stock(subject, step)).await;
        }
        let (sent, mut outcome) = (self.sending(), self.remote.ask(subject, step).await);
        self.hear(subject, (sent, step), &mut outcome);
        outcome
    }

    /// No request is refused or made to wait for the sake of tokens that its own node holds.
    async fn ask_beside_stock(self: &Arc<Self>, subject: &Subject, step: Step) -> Outcome {
        self.outwait(self.with_stock(subject, |it, _, _| it.fetch_that_brings(step.cost))).await;
        let served = self.with_stock(subject, |it, now, errands| it.serve(step, now, errands));
        if let Some(served) = served.flatten() {
            return served;
        }
        let mut tries = 1;
        loop {
            let before = self.with_stock(subject, |it, _, _| (it.fetch_under_way(), it.returns));
            let (earlier_fetch, returns) = before.unzip();
            let (sent, mut outcome) = (self.sending(), self.remote.ask(subject, step).await);
            if lacks_room(&step, &outcome) && tries < MOST_TRIES {
                self.outwait(earlier_fetch).await;
                let paid = self.with_stock(subject, |it, now, errands| it.pay(step, now, errands));
                if let Some(paid) = paid.flatten() {
                    return paid;
                }
                self.make_room(subject, step, &outcome).await;
                if self.with_stock(subject, |stock, _, _| stock.returns) != returns {
                    tries += 1;
                    continue;
                }
            }
            self.hear(subject, (sent, step), &mut outcome);
            return outcome;
        }
    }

    /// Gives the stock back, if that would change the backend's `answer`.
    async fn make_room(self: &Arc<Self>, subject: &Subject, step: Step, answer: &Outcome) {
        let (remaining, mut errands) =
            (answer.budget.map_or(0, |it| it.remaining), Errands::default());
        self.with_stock(subject, |stock, now, _| {
            if step.patience.under(&stock.quota) > 0 || remaining + stock.held() >= step.cost {
                stock.clear(now, &mut errands);
            }
        });
        let _ = Background::all_finished(self.run(subject, errands)).await;
    }

    /// A fetch ends by its deadline, unless the runtime that it is on stands still.
    pub(super) async fn outwait(&self, fetch: Option<Option<watch::Receiver<()>>>) {
        if let Some(mut ended) = fetch.flatten().filter(|_| Handle::try_current().is_ok()) {
            let _ = timeout(self.remote.breaker.deadline.saturating_mul(4), ended.changed()).await;
        }
    }
}

fn lacks_room(step: &Step, outcome: &Outcome) -> bool {
    !matches!(outcome.verdict, Verdict::AT_ONCE | Verdict::Never)
        && step.charged(outcome.verdict) == 0
        && outcome.answered_by == AnsweredBy::Backend
        && !outcome.barred.is_any()
}
