//! Probing a backend that is down, and telling it afterwards what went on.
//!
//! The outage ends once the first few keys are charged. The others follow in the background, and a
//! request for one of them has it charged first.

use std::{pin::pin, sync::Arc};

use futures_util::future::join_all;
use tokio::sync::watch;

use super::{
    backlog::{Backlog, Write},
    late_charges::LateCharges,
    remote::Remote,
    subject::Subject,
};
use crate::{
    algorithm::{Op, Step, Wants},
    error::Error,
    key::{Fingerprint, Key},
    limiter::{
        Background,
        failure::{Breaker, CAUGHT_UP_AT_ONCE, Guarded, Location, guard},
    },
};

/// Writes that the backend fails on more often than this, though it answers probes, are given up.
const MAX_FAILURES: u8 = 5;

impl Remote {
    /// Returns once the key's backlog is with the backend, or the key is down.
    #[inline]
    pub(super) async fn catch_up_on(self: &Arc<Self>, subject: &Subject) {
        if self.unsynced.has(subject.fingerprint) {
            Box::pin(guard(self, Some(&subject.key), pin!(self.await_sender(subject)))).await;
        }
    }

    /// A task does the sending, since the request may never be polled again.
    pub(super) async fn await_sender(self: &Arc<Self>, subject: &Subject) -> Result<(), Error> {
        let Some((mut sender, is_ours)) = self.find_sender(subject.fingerprint) else {
            return Ok(());
        };
        let (remote, Subject { key, fingerprint, .. }) = (Arc::clone(self), subject.clone());
        let started = is_ours.map(|ends| {
            Background::start(Box::pin(async move {
                remote.send_or_go_down(fingerprint, &key).await.inspect(|()| drop(ends))
            }))
        });
        let _ = sender.changed().await;
        Background::all_finished(started).await
    }

    /// Makes the caller the key's sender, unless it has one.
    fn find_sender(
        &self,
        key: Fingerprint,
    ) -> Option<(watch::Receiver<()>, Option<watch::Sender<()>>)> {
        self.unsynced.change(key, |backlog, _| match &backlog.sender {
            Some(sender) if sender.has_changed().is_ok() => (sender.clone(), None),
            _ => {
                let (ends, sender) = watch::channel(());
                (backlog.sender.insert(sender).clone(), Some(ends))
            }
        })
    }

    async fn send_or_go_down(
        self: &Arc<Self>,
        fingerprint: Fingerprint,
        key: &Key,
    ) -> Result<(), Error> {
        let Err((error, is_given_up)) = self.send_backlog(fingerprint).await else { return Ok(()) };
        if is_given_up {
            self.breaker.telemetry.log_given_up(1, &error);
        }
        self.go_down(key, &error);
        Err(error)
    }

    /// An error says whether the writes are given up.
    async fn send_backlog(&self, key: Fingerprint) -> Result<(), (Error, bool)> {
        let next = |backlog: &mut Backlog, charged: &mut LateCharges| {
            let still_counts = |tally: &_| self.fallback.get()?.still_counts(key, tally);
            let writes = backlog.next_writes(charged, still_counts, self.now(), CAUGHT_UP_AT_ONCE);
            (backlog.subject.clone(), writes)
        };
        while let Some((subject, writes)) = self.unsynced.change(key, next) {
            let results = join_all(writes.iter().map(|write| self.write(&subject, write))).await;
            if let Some(error) = results.into_iter().find_map(Result::err) {
                let give_up = |backlog: &mut Backlog, _: &mut _| backlog.note_failure(MAX_FAILURES);
                return Err((error, self.unsynced.change(key, give_up) == Some(true)));
            }
            // A key that is still down goes on admitting.
            if writes.iter().any(Write::is_new_charge) && self.is_down_for(Some(&subject.key)) {
                break;
            }
        }
        Ok(())
    }

    async fn write(&self, subject: &Subject, write: &Write) -> Result<(), Error> {
        let (subject, step) = (Subject { given: write.given, ..subject.clone() }, write.step);
        let sent = self.moment(&subject);
        let reply = self.backend.decide(&self.request(&subject, step));
        let outcome = self.breaker.catching_up(reply).await?;
        self.unsynced.change(subject.fingerprint, |backlog, charged| {
            backlog.note_made(write, outcome.as_ref(), charged, self.now())
        });
        outcome.inspect(|outcome| self.learn(&subject, step, sent, outcome));
        Ok(())
    }

    /// Those keys that nobody else is sending. Gives the first failure.
    async fn send_backlogs(
        self: &Arc<Self>,
        keys: impl Iterator<Item = (Fingerprint, Key)>,
    ) -> Result<(), (Key, Error)> {
        let send = async |(fingerprint, key): (Fingerprint, Key)| {
            let _ends = self.find_sender(fingerprint)?.1?;
            let (error, is_given_up) = self.send_backlog(fingerprint).await.err()?;
            self.go_down(&key, &error);
            Some((key, error, is_given_up))
        };
        let failures = Vec::from_iter(join_all(keys.map(send)).await.into_iter().flatten());
        let given_up = failures.iter().filter(|(.., is_given_up)| *is_given_up).count();
        let Some((key, error, _)) = failures.into_iter().next() else { return Ok(()) };
        if given_up > 0 {
            self.breaker.telemetry.log_given_up(given_up, &error);
        }
        Err((key, error))
    }

    pub(super) fn now(&self) -> u64 {
        self.clock.steady_nanos()
    }
}

impl Guarded for Remote {
    fn breaker(&self) -> &Breaker {
        &self.breaker
    }

    fn locate<'a>(&'a self, key: Option<&'a Key>) -> Location<'a> {
        Location { limiter: &self.name, key, shards: self.backend.abilities().shards }
    }

    async fn refresh(&self) -> Result<(), Error> {
        self.quotas.refresh(self.backend.quotas(), &self.breaker, &self.name).await
    }

    async fn probe_key(self: &Arc<Self>, key: Key) -> Result<(), Error> {
        let step = Step::plain(Op::Probe, 0, Wants::Budget);
        let subject = Subject { fingerprint: self.name.fingerprint(&key), key, given: None };
        self.backend.decide(&self.request(&subject, step)).await.map(drop)
    }

    fn is_behind(&self) -> bool {
        self.unsynced.is_any()
    }

    async fn catch_up(
        self: &Arc<Self>,
        is_up: &(dyn Fn(Option<&Key>) -> bool + Sync),
    ) -> Result<(), (Key, Error)> {
        if is_up(None) && !self.quotas.reads.is_fresh() {
            // The quota may have changed, or never have been seen.
            let _ = self.breaker.catching_up(self.refresh()).await;
        }
        let keys = self.unsynced.keys().into_iter().filter(|(_, key)| is_up(Some(key)));
        self.send_backlogs(Vec::from_iter(keys.take(CAUGHT_UP_AT_ONCE)).into_iter()).await
    }

    async fn catch_up_on_the_rest(self: &Arc<Self>) {
        let mut keys = self.unsynced.keys();
        while !keys.is_empty() {
            let mut some = keys.split_off(keys.len().saturating_sub(CAUGHT_UP_AT_ONCE));
            some.retain(|(_, key)| !self.is_down_for(Some(key)));
            let _ = self.send_backlogs(some.into_iter()).await;
        }
    }
}
