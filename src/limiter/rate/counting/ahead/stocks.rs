//! A limiter's stocks, and the calls that fill and empty them. Those run in the background, so no
//! request waits for another to be polled.

use std::{array, sync::Arc};

use crossbeam_utils::CachePadded;
use futures_util::{TryFutureExt, future::BoxFuture};
use tokio::{runtime::Handle, sync::watch};

use super::{
    errands::{Errands, Sent},
    lots::{Leftover, Lot},
    order::Order,
    shelf::Shelf,
    stock::Stock,
};
use crate::{
    algorithm::{AnsweredBy, Op, Outcome, Step, Wants, WriteId},
    backend::HoldsTokens,
    error::Error,
    key::Fingerprint,
    limiter::{
        Background,
        rate::counting::{Subject, remote::Remote},
    },
    quota::SECOND,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        lock,
    },
};

const SHELVES: usize = 64;

/// Leftovers that count for longer get an ID, with which they go back after an outage too. The backend
/// has to remember each ID for a minute.
const WORTH_SENDING_AGAIN: u64 = 5 * SECOND;

pub(crate) struct Stocks {
    pub(in crate::limiter::rate::counting) remote: Arc<Remote>,
    shelves: [CachePadded<Mutex<Shelf>>; SHELVES],
    calls: CachePadded<AtomicU64>,
    /// It has a receiver for each fetch that is under way.
    fetches: watch::Sender<()>,
    /// If not, each stock goes back when its key next needs a call.
    pub(in crate::limiter::rate::counting) is_open: AtomicBool,
}

impl Stocks {
    pub(in crate::limiter::rate::counting) fn new(remote: Arc<Remote>) -> Arc<Self> {
        let (shelves, calls) = (array::from_fn(|_| CachePadded::default()), CachePadded::default());
        let (fetches, is_open) = (watch::Sender::new(()), AtomicBool::new(true));
        let stocks = Arc::new(Self { remote, shelves, calls, fetches, is_open });
        if let Some(holders) = stocks.remote.backend.abilities().token_holders {
            holders.add(Arc::<Self>::downgrade(&stocks));
        }
        stocks
    }

    #[inline]
    pub(super) fn shelf(&self, key: Fingerprint) -> &Mutex<Shelf> {
        &self.shelves[key.shard(SHELVES)]
    }

    pub(super) fn now(&self) -> u64 {
        self.remote.clock.steady_nanos()
    }

    /// For a call that is about to go out.
    pub(crate) fn sending(&self) -> Sent {
        Sent { number: self.calls.fetch_add(1, Relaxed), at: self.now() }
    }

    /// `None` if the key has no stock for requests under this one's quota.
    pub(super) fn with_stock<T>(
        self: &Arc<Self>,
        subject: &Subject,
        work: impl FnOnce(&mut Stock, u64, &mut Errands) -> T,
    ) -> Option<T> {
        let (key, mut errands) = (subject.fingerprint, Errands::default());
        let mut shelf = lock(self.shelf(key));
        let stock = shelf.get(key)?;
        let quota = self.remote.quota_here(subject);
        if stock.quota != quota {
            // First, since nothing goes back to a count once another quota has converted it.
            let is_outdated = stock.quota.algorithm.family() == quota.algorithm.family()
                || stock.quota != self.remote.quota_here(&stock.subject);
            let outdated = is_outdated.then(|| shelf.remove(key)).flatten();
            drop(shelf);
            outdated.map(|stock| self.close(*stock));
            return None;
        }
        let result = work(stock, self.now(), &mut errands);
        drop(shelf);
        self.run(subject, errands);
        Some(result)
    }

    /// Gives back what a stock holds that has been taken off its shelf.
    pub(super) fn close(self: &Arc<Self>, mut stock: Stock) -> Vec<Background> {
        let mut errands = Errands::default();
        stock.clear(self.now(), &mut errands);
        self.run(&stock.subject, errands)
    }

    /// Gives the calls that take leftovers back.
    pub(super) fn run(self: &Arc<Self>, subject: &Subject, errands: Errands) -> Vec<Background> {
        let give_back = |leftover| self.give_back(subject, leftover);
        let started = errands.leftovers.into_iter().map(give_back).collect();
        if let Some((order, ends)) = errands.order {
            let (stocks, subject) = (Arc::clone(self), subject.clone());
            let _under_way = self.fetches.subscribe();
            let fetch = Fetching { stocks, subject, ends, is_answered: false, _under_way };
            Background::start(Box::pin(fetch.run(order)));
        }
        started
    }

    fn give_back(self: &Arc<Self>, subject: &Subject, leftover: Leftover) -> Background {
        let Leftover { tokens, count_for, receipt, quota } = leftover;
        let id = (count_for > WORTH_SENDING_AGAIN).then(WriteId::new);
        let step = Step { id, ..Step::plain(Op::Unbook(receipt), tokens, Wants::Budget) };
        let (stocks, subject, sent) = (Arc::clone(self), subject.clone(), self.sending());
        // Under the quota that they were fetched under, in case that has changed.
        let as_fetched = Subject { given: Some(quota), ..subject.clone() };
        let reply = self.remote.send(&as_fetched, step, AnsweredBy::Backend);
        Background::start(reply.map_ok(move |mut outcome| {
            let key = subject.fingerprint;
            if lock(stocks.shelf(key)).get(key).is_some_and(|stock| stock.quota == quota) {
                stocks.hear(&subject, (sent, step), &mut outcome);
            }
        }))
    }

    /// Takes in the backend's answer to a step, and makes it tell of the stock too.
    pub(crate) fn hear(
        self: &Arc<Self>,
        subject: &Subject,
        asked: (Sent, Step),
        outcome: &mut Outcome,
    ) {
        self.with_stock(subject, |stock, now, errands| stock.hear(asked, outcome, now, errands));
    }
}

impl HoldsTokens for Stocks {
    fn give_all_back(self: Arc<Self>) -> BoxFuture<'static, ()> {
        let stocks = Vec::from_iter(self.shelves.iter().flat_map(|it| lock(it).remove_all()));
        let started = Vec::from_iter(stocks.into_iter().flat_map(|stock| self.close(stock)));
        Box::pin(async move {
            let _ = Background::all_finished(started).await;
            self.fetches.closed().await;
        })
    }
}

/// An order on its way. If its runtime shuts down, the stock is told that it has failed.
struct Fetching {
    stocks: Arc<Stocks>,
    subject: Subject,
    ends: watch::Sender<()>,
    is_answered: bool,
    _under_way: watch::Receiver<()>,
}

impl Fetching {
    async fn run(mut self, Order { tokens, unit, .. }: Order) -> Result<(), Error> {
        let (stocks, subject) = (Arc::clone(&self.stocks), self.subject.clone());
        let (step, sent) =
            (Step::plain(Op::Fetch { unit }, tokens, Wants::Budget), stocks.sending());
        let Some(outcome) = stocks.remote.try_to_ask(&subject, step).await else { return Ok(()) };
        let lot = Lot::of(&outcome, sent.at);
        let expires = lot.as_ref().map(|lot| lot.expires);
        let errands = self.deliver(Some((sent, &outcome)), lot);
        // Before it ends, since a reset or a flush may be waiting for that.
        let _ = Background::all_finished(stocks.run(&subject, errands)).await;
        drop(self);
        if let Some(expires) = expires.filter(|_| Handle::try_current().is_ok()) {
            stocks.remote.clock.sleep_until(expires).await;
            let (key, mut errands) = (subject.fingerprint, Errands::default());
            if let Some(stock) = lock(stocks.shelf(key)).get(key) {
                stock.expire(stocks.now().max(expires), &mut errands);
            }
            stocks.run(&subject, errands);
        }
        Ok(())
    }

    fn deliver(&mut self, answer: Option<(Sent, &Outcome)>, mut lot: Option<Lot>) -> Errands {
        let (key, now, mut errands) =
            (self.subject.fingerprint, self.stocks.now(), Errands::default());
        if let Some(stock) = lock(self.stocks.shelf(key)).get(key) {
            lot = stock.receive(&self.ends, answer, lot, now, &mut errands);
        }
        errands.leftovers.extend(lot.and_then(|unwanted| unwanted.into_leftover(now)));
        self.is_answered = true;
        errands
    }
}

impl Drop for Fetching {
    fn drop(&mut self) {
        if !self.is_answered {
            self.deliver(None, None);
        }
    }
}
