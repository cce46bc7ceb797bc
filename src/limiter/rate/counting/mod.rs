//! Who counts: this process's table, or a remote backend. Nothing above asks which.

mod adjustments;
mod ahead;
mod backlog;
mod catch_up;
mod fallback;
mod late_charges;
mod quotas;
mod remote;
mod subject;
mod together;
mod unsynced;

use std::sync::{Arc, OnceLock};

pub(crate) use subject::Subject;

use self::{
    ahead::{SHELF_LIFE, Stocks, can_be_stocked},
    remote::Remote,
};
use crate::{
    algorithm::{AnsweredBy, AtOnce, Forecast, Op, Outcome, Patience, Step, Verdict, Wants},
    backend::{RateBackend, RateRequest, Reply, local::Table},
    clock::{Clock, Now},
    error::Error,
    key::Fingerprint,
    limiter::{
        options::{OnFailure, Options},
        settings::Settings,
        telemetry::Telemetry,
    },
    name::Name,
    quota::{Quota, SECOND},
    sync::atomic::Ordering::Relaxed,
};

/// A remote backend books as of its own time, so a turn has to be booked before it comes.
const REMOTE_LEAD: u64 = SECOND / 10;

#[derive(Clone)]
pub(super) struct Counts {
    pub(super) name: Name,
    pub(super) clock: Clock,
    pub(super) backend: Arc<dyn RateBackend>,
    pub(super) quotas: Arc<Settings<Quota>>,
    pub(super) telemetry: Telemetry,
    place: Place,
}

#[derive(Clone)]
enum Place {
    Table(Arc<Table>),
    /// The stocks are there from when it first fetches ahead.
    Remote(Arc<Remote>, Arc<OnceLock<Arc<Stocks>>>),
}

enum Keeper<'a> {
    Table(&'a Table),
    Remote(&'a Arc<Remote>),
    /// A remote backend, with tokens fetched ahead.
    Stocks(&'a Arc<Stocks>),
}

impl Counts {
    pub(super) fn new(
        name: Name,
        quota: Quota,
        backend: Arc<dyn RateBackend>,
        options: &Options,
    ) -> Self {
        let (quotas, telemetry) =
            (Arc::new(Settings::new(quota, backend.clock())), Telemetry::new(&name));
        let remote = || Remote::new(&name, &backend, &quotas, &telemetry, options);
        let place = match backend.abilities().table {
            Some(table) => Place::Table(Arc::clone(table)),
            None => Place::Remote(remote(), Arc::default()),
        };
        Self { name, clock: backend.clock(), backend, quotas, telemetry, place }
    }

    /// It may be called again while requests are under way.
    pub(super) fn tune(&self, policy: OnFailure, fetches_ahead: bool) {
        let Place::Remote(remote, stocks) = &self.place else { return };
        remote.set_policy(policy);
        if fetches_ahead && !self.backend.is_local() {
            stocks.get_or_init(|| Stocks::new(Arc::clone(remote)));
        }
        stocks.get().inspect(|stocks| stocks.is_open.store(fetches_ahead, Relaxed));
    }

    #[inline(always)]
    fn keeper(&self) -> Keeper<'_> {
        match &self.place {
            Place::Table(table) => Keeper::Table(table),
            Place::Remote(remote, stocks) => {
                stocks.get().map_or(Keeper::Remote(remote), Keeper::Stocks)
            }
        }
    }

    fn remote(&self) -> Option<&Arc<Remote>> {
        if let Place::Remote(remote, _) = &self.place { Some(remote) } else { None }
    }

    fn stocks(&self) -> Option<&Arc<Stocks>> {
        if let Keeper::Stocks(stocks) = self.keeper() { Some(stocks) } else { None }
    }

    pub(super) fn is_down(&self) -> bool {
        self.remote().is_some_and(|remote| remote.breaker.is_down())
    }

    /// As far as this process knows.
    pub(super) fn quota_of(&self, subject: &Subject) -> Quota {
        *self.quotas.get(Some(subject.fingerprint), subject.given.as_ref(), &mut None)
    }

    /// How long before its time a turn is to be booked, in nanoseconds.
    pub(super) fn lead(&self) -> u64 {
        self.remote().map_or(0, |_| REMOTE_LEAD)
    }

    /// How long until what the nodes hold in stock now is spent or back, if they may hold any.
    pub(super) fn time_for_stocks(&self, quota: &Quota) -> Option<u64> {
        let fetches_ahead = self.stocks().is_some_and(|stocks| stocks.is_open.load(Relaxed));
        (fetches_ahead && can_be_stocked(quota)).then_some(SHELF_LIFE + REMOTE_LEAD)
    }

    /// The time that the answer to an [`ask`](Self::ask) counts from. A table goes back to `as_of`, so
    /// that no turn is lost to a late timer.
    pub(super) fn time_of(&self, as_of: u64) -> u64 {
        self.remote().map_or(as_of, |_| u64::MAX).min(self.clock.steady_nanos())
    }

    /// A copy of the count, if it is in this process, that is good for booking so many `tokens`.
    pub(super) fn forecast(&self, subject: &Subject, tokens: u64, now: Now) -> Option<Forecast> {
        let (Keeper::Table(table), quota) = (self.keeper(), self.quota_of(subject)) else {
            return None;
        };
        let copy =
            table.read(subject.fingerprint, |state| Forecast::of_state(state, &quota, tokens, now));
        Some(copy.unwrap_or_default())
    }

    /// The short way for the commonest requests: see [`Table::take_at_once`]. It tells of a wait only if
    /// that is more than the caller's `patience`.
    #[inline(always)]
    pub(super) fn take_at_once(
        &self,
        (key, given, cost): (Fingerprint, Option<&Quota>, u64),
        patience: Patience,
        system_time: &mut Option<Now>,
        holds_a_shard: bool,
        others_go: Option<impl FnOnce(&mut Option<Now>) -> bool>,
    ) -> AtOnce {
        let (Place::Table(table), mut room) = (&self.place, None) else {
            let (Some(stocks), demand) = (self.stocks(), (key, given, cost)) else {
                return AtOnce::Unknown;
            };
            return stocks.take_at_once(demand, patience, system_time, holds_a_shard, others_go);
        };
        let (quota, now) =
            (self.quotas.get(Some(key), given, &mut room), self.clock.read_once(system_time));
        match table.take_at_once(
            key,
            quota,
            cost,
            now,
            holds_a_shard,
            others_go.map(|go| || go(system_time)),
        ) {
            AtOnce::Wait(wait) if wait <= patience.under(quota) => AtOnce::Unknown,
            found => found,
        }
    }

    /// Fills in `outcome`, if the answer needs no future.
    #[inline]
    pub(super) fn answer_now(
        &self,
        subject: &Subject,
        step: Step,
        system_time: &mut Option<Now>,
        outcome: &mut Outcome,
    ) -> Option<Verdict> {
        match self.keeper() {
            Keeper::Table(table) => {
                let (key, mut room) = (subject.fingerprint, None);
                let quota = self.quotas.get(Some(key), subject.given.as_ref(), &mut room);
                let (verdict, growth) =
                    table.run(key, step, quota, self.clock.read_once(system_time), outcome);
                self.telemetry.table_changed(table, growth);
                Some(verdict)
            }
            Keeper::Remote(remote) => remote.recall(subject, step, outcome),
            Keeper::Stocks(stocks) => stocks.answer_now(subject, step, outcome),
        }
    }

    /// Follows the failure policy if the backend fails.
    pub(super) async fn ask(&self, subject: &Subject, step: Step, as_of: u64) -> Outcome {
        match self.keeper() {
            Keeper::Table(table) => self.run_as_of(table, subject, step, as_of),
            Keeper::Remote(remote) => remote.ask(subject, step).await,
            Keeper::Stocks(stocks) => stocks.ask(subject, step).await,
        }
    }

    /// Adjusts a charge that was made by `holder`, or makes one that nobody holds yet. It is on its way before the reply is polled.
    pub(super) fn send(&self, subject: &Subject, step: Step, holder: AnsweredBy) -> Reply<Outcome> {
        match self.keeper() {
            Keeper::Table(table) => {
                Reply::ready(Ok(self.run_as_of(table, subject, step, u64::MAX)))
            }
            Keeper::Remote(remote) => remote.send(subject, step, holder),
            Keeper::Stocks(stocks) => stocks.send(subject, step, holder),
        }
    }

    /// Has an increase that has failed with `error` made later, and gives a receipt that stands for it.
    pub(super) fn increase_later(
        &self,
        subject: &Subject,
        step: Step,
        error: &Error,
    ) -> Option<Outcome> {
        self.remote()?.increase_later(subject, step, error)
    }

    /// An operator's call, which wants to hear of a failure.
    pub(super) async fn manage(&self, subject: &Subject, op: Op) -> Result<Outcome, Error> {
        let (step, Subject { key, fingerprint, .. }) = (Step::plain(op, 0, Wants::Budget), subject);
        match self.keeper() {
            Keeper::Table(_) => {}
            Keeper::Remote(remote) => return remote.manage(subject, step).await,
            Keeper::Stocks(stocks) => return stocks.manage(subject, step).await,
        }
        let (limiter, quota, deadline) = (&self.name, self.quota_of(subject), Default::default());
        let reply = self.backend.decide(&RateRequest {
            limiter,
            key,
            fingerprint: *fingerprint,
            quota,
            step,
            deadline,
        });
        reply.await
    }

    fn run_as_of(&self, table: &Table, subject: &Subject, step: Step, as_of: u64) -> Outcome {
        let (mut outcome, now) = (Outcome::PASSED, self.clock.read().back_to(as_of));
        let quota = subject.booked_under(step).unwrap_or_else(|| self.quota_of(subject));
        let (_, growth) = table.run(subject.fingerprint, step, &quota, now, &mut outcome);
        self.telemetry.table_changed(table, growth);
        outcome
    }
}
