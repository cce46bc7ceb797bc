//! Slots under `OnFailure::Local`. A node counts its own permits whoever gave them, and a backend
//! that is back is told of those that it did not give.

use std::sync::{Arc, OnceLock};

use futures_util::future::join_all;

use super::core::{Core, UnsyncedHolder};
use crate::{
    backend::{Entry, LimitListener, Own, Reply, Slot, SlotRequest},
    error::Error,
    key::{Fingerprint, Key},
    limiter::{
        OnFailure,
        failure::{Breaker, CAUGHT_UP_AT_ONCE, Guarded, Location},
        settings::Reads,
    },
    sync::lock,
};

/// A limit that lets in a holder who is running already.
const ANY_NUMBER: usize = u32::MAX as usize;

fn is_running((_, room): &UnsyncedHolder) -> bool {
    room.strong_count() > 0
}

impl Core {
    pub(super) fn reads(&self) -> Option<&Reads> {
        self.backend.limits().map(|_| &self.limits.reads)
    }

    /// This node's part of `limit`.
    pub(super) fn share(&self, limit: usize) -> usize {
        (limit / self.nodes).max(limit.min(1))
    }

    /// Asks the backend, and keeps what it tells of the key's own limit.
    pub(super) fn enter_backend(self: &Arc<Self>, request: &SlotRequest<'_>) -> Reply<Entry> {
        match self.backend.abilities().key_limits {
            Some(backend) if self.breaker.policy.load() == OnFailure::Local => {
                backend.enter_and_tell(request, Arc::clone(self) as _)
            }
            _ => self.backend.enter(request),
        }
    }

    /// A backend that does not tell a key's limit still shows whether that is zero.
    pub(super) fn infer_limit(&self, key: Fingerprint, asked_under: usize, entry: &Entry) {
        let is_closed = matches!(entry, Entry::Closed);
        let was_closed = || self.limits.own(key).is_some_and(|own| own.value == 0);
        let is_news = asked_under > 0 && is_closed != was_closed();
        if is_news && self.reads().is_some() && self.backend.abilities().key_limits.is_none() {
            self.hear(key, is_closed.then_some(Own { value: 0, temporary_for: None }));
        }
    }

    /// Counts a slot of the backend's in this process too.
    pub(super) fn count_here(&self, key: Fingerprint, slot: Slot) -> Slot {
        Slot::new((slot, self.semaphores.try_enter(key, ANY_NUMBER)))
    }

    /// Has a slot of this process counted in the backend too, once that is back.
    pub(super) fn count_later(self: &Arc<Self>, key: &Key, slot: Slot) -> Slot {
        let room = Arc::new(OnceLock::new());
        let mut holders = lock(&self.unsynced);
        if holders.len() == holders.capacity() {
            holders.retain(is_running);
            let running = holders.len();
            holders.reserve(running);
        }
        holders.push((key.clone(), Arc::downgrade(&room)));
        drop(holders);
        self.start_probing();
        Slot::new((slot, room))
    }

    async fn record(&self, holder: &UnsyncedHolder) -> Result<(), Error> {
        let request = self.request(&holder.0, ANY_NUMBER, 0);
        let reply = match self.backend.abilities().key_limits {
            Some(backend) => backend.enter_running(&request),
            None => self.backend.enter(&request),
        };
        let entry = self.breaker.catching_up(reply).await?;
        if let (Some(Entry::Held(slot)), Some(room)) = (entry, holder.1.upgrade()) {
            room.get_or_init(|| slot);
        }
        Ok(())
    }
}

impl LimitListener for Core {
    fn hear(&self, key: Fingerprint, stored: Option<Own<usize>>) {
        self.limits.remember(key, stored);
    }
}

impl Guarded for Core {
    fn breaker(&self) -> &Breaker {
        &self.breaker
    }

    fn locate<'a>(&'a self, key: Option<&'a Key>) -> Location<'a> {
        Location { limiter: &self.name, key, shards: self.backend.abilities().shards }
    }

    async fn refresh(&self) -> Result<(), Error> {
        self.limits.refresh(self.backend.limits(), &self.breaker, &self.name).await
    }

    /// Asks for a slot, and frees it at once if it gets one.
    async fn probe_key(self: &Arc<Self>, key: Key) -> Result<(), Error> {
        self.backend.enter(&self.request(&key, self.limits.copy(None), 0)).await.map(drop)
    }

    fn is_behind(&self) -> bool {
        !lock(&self.unsynced).is_empty()
    }

    async fn catch_up(
        self: &Arc<Self>,
        is_up: &(dyn Fn(Option<&Key>) -> bool + Sync),
    ) -> Result<(), (Key, Error)> {
        let mut due: Vec<_> =
            lock(&self.unsynced).extract_if(.., |(key, _)| is_up(Some(key))).collect();
        due.retain(is_running);
        let mut failure = None;
        while !due.is_empty() && failure.is_none() {
            let holders = due.split_off(due.len().saturating_sub(CAUGHT_UP_AT_ONCE));
            let results = join_all(holders.iter().map(|holder| self.record(holder))).await;
            for (holder, error) in holders.into_iter().zip(results.into_iter().map(Result::err)) {
                let Some(error) = error else { continue };
                failure.get_or_insert_with(|| (holder.0.clone(), error));
                due.push(holder);
            }
        }
        lock(&self.unsynced).append(&mut due);
        failure.map_or(Ok(()), Err)
    }
}
