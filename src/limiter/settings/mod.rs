//! Quotas and limits that are set while running.

mod per_key;
mod refresh;

use std::{pin::pin, sync::OnceLock};

use crossbeam_utils::atomic::AtomicCell;
pub(super) use refresh::{Reads, refresh_for, refresh_or_fail};
use tokio::sync::futures::Notified;

use self::per_key::PerKey;
use super::failure::Breaker;
use crate::{
    backend::{Change, Store, StoreRequest},
    error::Error,
    key::{Fingerprint, Key},
    name::Name,
    sync::{
        Mutex, Notify,
        atomic::{AtomicBool, AtomicU64, Ordering},
        lock,
    },
};

/// How many of a store's values for single keys are remembered for when it is down.
const MAX_REMEMBERED: usize = 10_000;

/// Without a [`Store`] this is where the values live. With one it is a snapshot.
pub(super) struct Settings<T> {
    built_in: T,
    /// Spares a limiter that was never changed the copy of the next.
    is_set: AtomicBool,
    /// A reader takes no lock and writes nothing.
    for_limiter: AtomicCell<Option<T>>,
    changing: Mutex<()>,
    for_keys: OnceLock<PerKey<T>>,
    changed: Notify,
    /// Numbers the calls for the limiter's value, so that an old reply cannot land last.
    calls: AtomicU64,
    newest_reply: Mutex<u64>,
    pub(super) reads: Reads,
}

impl<T: Copy + PartialEq> Settings<T> {
    pub(super) fn new(built_in: T) -> Self {
        let (is_set, for_limiter, changing, for_keys) = Default::default();
        let (calls, newest_reply, reads) = Default::default();
        let changed = Notify::new();
        Self {
            built_in,
            is_set,
            for_limiter,
            changing,
            for_keys,
            changed,
            calls,
            newest_reply,
            reads,
        }
    }

    pub(super) fn built_in(&self) -> &T {
        &self.built_in
    }

    /// The first that exists: set for the key, given for the request, set for the limiter, built in.
    /// One that was set is copied to `room`.
    #[inline]
    pub(super) fn get<'a>(
        &'a self,
        key: Option<Fingerprint>,
        given: Option<&'a T>,
        room: &'a mut Option<T>,
    ) -> &'a T {
        if let Some(own) = key.and_then(|key| self.set_for_key(key)) {
            return room.insert(own);
        }
        match given {
            Some(given) => given,
            None if self.is_set.load(Ordering::Acquire) => {
                *room = self.for_limiter.load();
                room.as_ref().unwrap_or(&self.built_in)
            }
            None => &self.built_in,
        }
    }

    #[inline]
    pub(super) fn set_for_key(&self, key: Fingerprint) -> Option<T> {
        self.for_keys.get().filter(|all| all.may_have(key))?.get(key)
    }

    pub(super) fn set_for_limiter(&self) -> Option<T> {
        self.is_set.load(Ordering::Acquire).then(|| self.for_limiter.load())?
    }

    /// [`get`](Self::get), where none is given for the request.
    #[inline]
    pub(super) fn copy(&self, key: Option<Fingerprint>) -> T {
        *self.get(key, None, &mut None)
    }

    /// Resolves at the next change after this call.
    pub(super) fn changed(&self) -> Notified<'_> {
        self.changed.notified()
    }

    /// Applies `change` for `key` or the whole limiter, and gives the value from before.
    pub(super) async fn update(
        &self,
        store: Option<(&dyn Store<T>, &Breaker)>,
        name: &Name,
        key: Option<&Key>,
        change: Change<T>,
    ) -> Result<Option<T>, Error> {
        let Some((store, breaker)) = store else {
            return Ok(self.apply(key.map(|key| name.fingerprint(key)), change));
        };
        let request = StoreRequest { limiter: name, key, change, deadline: breaker.deadline };
        breaker.in_time(pin!(self.call(store, request))).await
    }

    /// Reads the value for the whole limiter, with no deadline.
    pub(super) async fn refresh(
        &self,
        store: Option<&dyn Store<T>>,
        breaker: &Breaker,
        name: &Name,
    ) -> Result<(), Error> {
        let Some(store) = store else { return Ok(()) };
        let (change, deadline) = (Change::Read, breaker.deadline);
        self.call(store, StoreRequest { limiter: name, key: None, change, deadline })
            .await
            .map(drop)
    }

    async fn call(
        &self,
        store: &dyn Store<T>,
        request: StoreRequest<'_, T>,
    ) -> Result<Option<T>, Error> {
        let next_number = || self.calls.fetch_add(1, Ordering::Relaxed) + 1;
        let (number, asked_at) = (next_number(), self.reads.now());
        let before = store.update(&request).await?;
        let after = request.change.apply(before);
        if let Some(key) = request.key {
            self.remember(Some(request.limiter.fingerprint(key)), after);
            return Ok(before);
        }
        // Any read that is still under way may be from before a change.
        let number = if request.change == Change::Read { number } else { next_number() };
        let mut newest = lock(&self.newest_reply);
        if number > *newest {
            *newest = number;
            self.remember(None, after);
            self.reads.note(asked_at);
        }
        Ok(before)
    }

    /// Notes what a store holds.
    pub(super) fn remember(&self, key: Option<Fingerprint>, value: Option<T>) {
        let for_keys = self.for_keys.get();
        let before = match key {
            Some(key) => self.set_for_key(key),
            None => self.for_limiter.load(),
        };
        let is_new_key = key.is_some() && before.is_none();
        let is_full = is_new_key && for_keys.is_some_and(|all| all.len() >= MAX_REMEMBERED);
        if before != value && !is_full {
            self.apply(key, value.map_or(Change::Clear, Change::Set));
        }
    }

    fn apply(&self, key: Option<Fingerprint>, change: Change<T>) -> Option<T> {
        let before = match key {
            Some(key) => self.for_keys.get_or_init(PerKey::new).apply(key, change),
            None => {
                let _changing = lock(&self.changing);
                let before = self.for_limiter.load();
                let after = change.apply(before);
                self.for_limiter.store(after);
                self.is_set.store(after.is_some(), Ordering::Release);
                before
            }
        };
        if change.apply(before) != before {
            self.changed.notify_waiters();
        }
        before
    }
}
