//! Quotas and limits that are set while running.

mod own;
mod per_key;
mod refresh;
#[cfg(feature = "config")]
mod reload;
mod revision;
mod temporary;

use std::{pin::pin, sync::OnceLock};

use crossbeam_utils::atomic::AtomicCell;
pub(super) use own::ends_temporary;
pub(super) use refresh::{Reads, refresh_for, refresh_or_fail};
#[cfg(feature = "config")]
pub(crate) use revision::Regiven;
pub(super) use revision::Revision;
#[cfg(feature = "config")]
pub(super) use revision::regiven;
pub(super) use temporary::{Keeping, cannot_list};
use tokio::sync::futures::Notified;

use self::{
    own::{OwnValue, Temporary},
    per_key::PerKey,
};
use super::{failure::Breaker, status::Source, telemetry::log_overridden};
use crate::{
    backend::{Change, Own, Store, StoreRequest},
    clock::Clock,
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
    /// The value that the limiter was built with.
    first: T,
    /// Spares a limiter that was never changed the copy of the next.
    is_changed: AtomicBool,
    /// What stands in place of `first`. A reader takes no lock and writes nothing.
    changed_to: AtomicCell<Option<T>>,
    for_limiter: Mutex<ForLimiter<T>>,
    for_keys: OnceLock<PerKey<T>>,
    /// The backend's, by which temporary values end.
    clock: Clock,
    revision: Mutex<Revision<T>>,
    /// Whoever wrote the file may not know of a stored value, so one is warned of.
    is_from_file: OnceLock<()>,
    changed: Notify,
    /// Numbers the calls for the limiter's value, so that an old reply cannot land last.
    calls: AtomicU64,
    newest_reply: Mutex<u64>,
    pub(super) reads: Reads,
}

#[derive(Clone, Copy, PartialEq)]
struct ForLimiter<T> {
    built_in: T,
    set: Option<T>,
}

impl<T: Copy + PartialEq> Settings<T> {
    pub(super) fn new(built_in: T, clock: Clock) -> Self {
        let (is_changed, changed_to, for_keys, calls, newest_reply, reads) = Default::default();
        Self {
            first: built_in,
            is_changed,
            changed_to,
            for_limiter: Mutex::new(ForLimiter { built_in, set: None }),
            for_keys,
            clock,
            revision: Mutex::new(Revision::new()),
            is_from_file: OnceLock::new(),
            changed: Notify::new(),
            calls,
            newest_reply,
            reads,
        }
    }

    pub(super) fn built_in(&self) -> T {
        lock(&self.for_limiter).built_in
    }

    /// For a waiter that was `given` a value.
    pub(super) fn revision_for(&self, given: &Option<T>) -> Option<Revision<T>> {
        given.map(|_| lock(&self.revision).clone())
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
        if let Some(own) = key.and_then(|key| self.own(key)) {
            return room.insert(own.value);
        }
        match given {
            Some(given) => given,
            None if self.is_changed.load(Ordering::Acquire) => {
                *room = self.changed_to.load();
                room.as_ref().unwrap_or(&self.first)
            }
            None => &self.first,
        }
    }

    /// Where the value of a key comes from.
    pub(super) fn source(&self, has_own: bool, is_given: bool) -> Source {
        match (has_own, is_given) {
            (true, _) => Source::Key,
            (_, true) => Source::Plan,
            _ if lock(&self.for_limiter).set.is_some() => Source::Limiter,
            _ => Source::BuiltIn,
        }
    }

    #[inline]
    pub(super) fn own(&self, key: Fingerprint) -> Option<Own<T>> {
        self.for_keys.get().filter(|all| all.may_have(key))?.get(key)
    }

    /// The limiter's value, unless it is the one that it was built with and none is set.
    pub(super) fn changed_to(&self) -> Option<T> {
        self.is_changed.load(Ordering::Acquire).then(|| self.changed_to.load())?
    }

    /// [`get`](Self::get), where none is given for the request.
    #[inline]
    pub(super) fn copy(&self, key: Option<Fingerprint>) -> T {
        *self.get(key, None, &mut None)
    }

    /// Those with a value that lives here.
    fn keys(&self) -> Vec<Key> {
        self.for_keys.get().map(PerKey::keys).unwrap_or_default()
    }

    /// Resolves at the next change after this call.
    pub(super) fn changed(&self) -> Notified<'_> {
        self.changed.notified()
    }

    /// Applies `change` for `key` or the whole limiter, and gives the lasting value from before.
    pub(super) async fn update(
        &self,
        store: Option<(&dyn Store<T>, &Breaker)>,
        name: &Name,
        key: Option<&Key>,
        change: Change<T>,
    ) -> Result<Option<T>, Error> {
        if let Some((store, breaker)) = store {
            let request = StoreRequest { limiter: name, key, change, deadline: breaker.deadline };
            return breaker.in_time(pin!(self.call(store, request))).await;
        }
        Ok(match key {
            Some(key) => self.change_for_key(name.fingerprint(key), |own| {
                own.key = Some(key.clone());
                own.apply(change)
            }),
            None => self.change_for_limiter(|it| {
                let after = change.apply(it.set);
                std::mem::replace(&mut it.set, after)
            }),
        })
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
            self.note(request.limiter.fingerprint(key), after.is_some(), |own| {
                own.lasting = before;
                own.apply(request.change);
            });
            return Ok(before);
        }
        // Any read that is still under way may be from before a change.
        let number = if request.change == Change::Read { number } else { next_number() };
        let mut newest = lock(&self.newest_reply);
        if number > *newest {
            *newest = number;
            let known = self.change_for_limiter(|it| std::mem::replace(&mut it.set, after));
            if known.is_none() && after.is_some() && self.is_from_file.get().is_some() {
                log_overridden(request.limiter.as_str());
            }
            self.reads.note(asked_at);
        }
        Ok(before)
    }

    /// Notes what a store has in force for `key`.
    pub(super) fn remember(&self, key: Fingerprint, stored: Option<Own<T>>) {
        if self.own(key) == stored {
            return;
        }
        self.note(key, stored.is_some(), |own| match stored {
            Some(Own { value, temporary_for: Some(left) }) => {
                own.temporary = Some(Temporary::new(value, left.get(), &self.clock));
            }
            _ => (own.lasting, own.temporary) = (stored.map(|it| it.value), None),
        });
    }

    /// Changes the snapshot, unless that `adds` a key for which there is no room.
    fn note(&self, key: Fingerprint, adds: bool, change: impl FnOnce(&mut OwnValue<T>)) {
        let has_room = || self.for_keys.get().is_none_or(|all| all.has_room(MAX_REMEMBERED));
        if self.own(key).is_some() || (adds && has_room()) {
            self.change_for_key(key, change);
        }
    }

    fn change_for_key<R>(&self, key: Fingerprint, change: impl FnOnce(&mut OwnValue<T>) -> R) -> R {
        let all = self.for_keys.get_or_init(|| PerKey::new(self.clock.clone()));
        let in_force = |own: &OwnValue<T>| own.in_force(&self.clock).map(|it| it.value);
        let (before, result, after) =
            all.change(key, |own| (in_force(own), change(own), in_force(own)));
        if before != after {
            self.changed.notify_waiters();
        }
        result
    }

    fn change_for_limiter<R>(&self, change: impl FnOnce(&mut ForLimiter<T>) -> R) -> R {
        let mut values = lock(&self.for_limiter);
        let (before, result) = (*values, change(&mut values));
        if *values != before {
            let changed_to = values.set.or(Some(values.built_in).filter(|it| *it != self.first));
            self.changed_to.store(changed_to);
            self.is_changed.store(changed_to.is_some(), Ordering::Release);
            drop(values);
            self.changed.notify_waiters();
        }
        result
    }
}
