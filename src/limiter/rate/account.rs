//! What one request has been charged by one limiter, as that is put right afterwards.

use std::{iter, sync::Arc};

use futures_util::future::join_all;
use tokio::{sync::Mutex, task::coop::unconstrained};

use super::{
    claim::Claim,
    settlement::{Part, Settlement},
};
use crate::{error::Error, quota::Quota};

/// Beyond this many, an increase counts as part of the one before, so less of it may come back.
const MAX_INCREASES: usize = 256;

pub(crate) struct Account {
    pub(crate) claim: Claim<'static>,
    /// The lock is fair, so adjustments are made in the order that they were started.
    books: Mutex<Books>,
}

#[derive(Default)]
struct Books {
    /// What has been taken off the request's own charge.
    taken_back: u64,
    increases: Vec<Part>,
    is_settled: bool,
}

#[derive(Clone, Copy)]
pub(crate) enum Adjustment {
    More(u64),
    SettleAt(u64),
    /// Of the request's own charge, and once it is settled, of the increases too.
    Refund,
}

impl Account {
    pub(crate) fn new(claim: &Claim<'_>) -> Arc<Self> {
        Arc::new(Self { claim: claim.detached(), books: Mutex::default() })
    }

    pub(crate) fn start(self: &Arc<Self>, adjustment: Adjustment) -> Settlement {
        let account = Arc::clone(self);
        Settlement::start(Box::pin(async move { account.adjust(adjustment).await }))
    }

    pub(crate) fn start_all<'a>(
        accounts: impl IntoIterator<Item = &'a Arc<Self>>,
        adjustment: Adjustment,
    ) -> Vec<Settlement> {
        accounts.into_iter().map(|account| account.start(adjustment)).collect()
    }

    async fn adjust(&self, adjustment: Adjustment) -> Result<(), Error> {
        let Some(mut first) = self.claim.part() else { return Ok(()) };
        // Otherwise a task that is due to yield would not get its place at the lock.
        let books = &mut *unconstrained(self.books.lock()).await;
        first.cost -= books.taken_back;
        let total = first.cost + books.increases.iter().map(|part| part.cost).sum::<u64>();
        let target = match adjustment {
            Adjustment::More(cost) => return self.increase(books, cost).await,
            Adjustment::SettleAt(cost) => cost.min(Quota::MAX_COUNT),
            Adjustment::Refund if books.is_settled => 0,
            Adjustment::Refund => return self.decrease(books, first, first.cost, false).await,
        };
        books.is_settled = true;
        match target.checked_sub(total) {
            Some(0) => Ok(()),
            Some(more) => self.increase(books, more).await,
            None => self.decrease(books, first, total - target, true).await,
        }
    }

    /// One that fails is not written down, so settling again makes up for it.
    async fn increase(&self, books: &mut Books, cost: u64) -> Result<(), Error> {
        let part = self.claim.overdraw(cost.min(Quota::MAX_COUNT)).await?;
        match books.increases.get_mut(MAX_INCREASES - 1) {
            Some(last) => last.cost = (last.cost + part.cost).min(Quota::MAX_COUNT),
            None => books.increases.push(part),
        }
        Ok(())
    }

    /// The latest charge goes first, since an earlier one cannot be taken back from under it. One that
    /// fails is written down all the same: it may have been made, and must not be made twice.
    async fn decrease(
        &self,
        books: &mut Books,
        mut first: Part,
        mut cost: u64,
        reaches_increases: bool,
    ) -> Result<(), Error> {
        let increases = books.increases.iter_mut().rev().filter(|_| reaches_increases);
        let mut replies = Vec::new();
        for part in increases.chain(iter::once(&mut first)) {
            let back = cost.min(part.cost);
            replies.extend((back > 0).then(|| self.claim.take_back(part, back)));
            cost -= back;
        }
        books.taken_back = self.claim.cost - first.cost;
        books.increases.retain(|part| part.cost > 0);
        join_all(replies).await.into_iter().try_for_each(|it| it.map(drop))
    }
}
