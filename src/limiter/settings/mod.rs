//! Quotas and limits that are set while running.

mod per_key;

use std::{pin::pin, sync::OnceLock, time::Duration};

use crossbeam_utils::atomic::AtomicCell;
use tokio::sync::futures::Notified;

use self::per_key::PerKey;
use super::failure::Breaker;
use crate::{
    backend::{Change, Store, StoreRequest},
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

/// Past this age, one request reads the stored value again while the others go on.
const REFRESH_AFTER: Duration = Duration::from_millis(300);

/// Past this age, every request waits for it, so a change reaches all nodes within a second.
const STALE_AFTER: Duration = Duration::from_millis(800);

/// How many of a store's values for single keys are remembered for when it is down.
const MAX_REMEMBERED: usize = 10_000;

/// Without a [`Store`] this is where the values live. With one it is a copy.
pub(super) struct Settings<T> {
    built_in: T,
    /// Spares a limiter that was never changed the copy of the next.
    is_set: AtomicBool,
    /// A reader takes no lock and writes nothing.
    for_limiter: AtomicCell<Option<T>>,
    changing: Mutex<()>,
    for_keys: OnceLock<PerKey<T>>,
    /// Held while the limiter's value is read or changed, so that an old one cannot land last.
    talking: tokio::sync::RwLock<()>,
    changed: Notify,
    /// When the store was last asked for the limiter's value, in real time whatever the backend's clock.
    read_at: AtomicU64,
    clock: Clock,
}

impl<T: Copy + PartialEq> Settings<T> {
    pub(super) fn new(built_in: T) -> Self {
        Self {
            built_in,
            is_set: AtomicBool::new(false),
            for_limiter: AtomicCell::new(None),
            changing: Mutex::new(()),
            for_keys: OnceLock::new(),
            talking: tokio::sync::RwLock::new(()),
            changed: Notify::new(),
            read_at: AtomicU64::new(0),
            clock: Clock::system(),
        }
    }

    pub(super) fn built_in(&self) -> &T {
        &self.built_in
    }

    /// The first that exists: set for the key, given for the request, set for the limiter, built in.
    /// One that was set is copied to `room`.
    #[inline(always)]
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

    #[inline(always)]
    pub(super) fn set_for_key(&self, key: Fingerprint) -> Option<T> {
        self.for_keys.get().filter(|all| all.may_have(key))?.get(key)
    }

    pub(super) fn set_for_limiter(&self) -> Option<T> {
        self.is_set.load(Ordering::Acquire).then(|| self.for_limiter.load())?
    }

    /// [`get`](Self::get), where none is given for the request.
    #[inline(always)]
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
        store: Option<&dyn Store<T>>,
        breaker: &Breaker,
        name: &Name,
        key: Option<Key>,
        change: Change<T>,
    ) -> Result<Option<T>, Error> {
        let fingerprint = key.as_ref().map(|key| name.fingerprint(key));
        let Some(store) = store else {
            return Ok(self.apply(fingerprint, change));
        };
        let call = async {
            let _talking = if key.is_none() { Some(self.talking.write().await) } else { None };
            let (key, deadline) = (key.as_ref(), breaker.deadline);
            let reply = store.update(&StoreRequest { limiter: name, key, change, deadline });
            let before = reply.await?;
            self.remember(fingerprint, change.apply(before));
            Ok(before)
        };
        breaker.in_time(pin!(call)).await
    }

    pub(super) fn is_old(&self) -> bool {
        self.age() >= REFRESH_AFTER
    }

    /// Brings the value for the whole limiter up to date, if it is old.
    pub(super) async fn refresh(
        &self,
        store: Option<&dyn Store<T>>,
        breaker: &Breaker,
        name: &Name,
    ) -> Result<(), Error> {
        let Some(store) = store else { return Ok(()) };
        let age = self.age();
        if age < REFRESH_AFTER {
            return Ok(());
        }
        let _talking = match self.talking.try_write() {
            Ok(talking) => talking,
            Err(_) if age < STALE_AFTER => return Ok(()),
            Err(_) => {
                // As readers, a whole crowd is let go at once.
                drop(self.talking.read().await);
                if self.age() < STALE_AFTER {
                    return Ok(());
                }
                self.talking.write().await
            }
        };
        if self.age() >= REFRESH_AFTER {
            let asked_at = self.clock.steady_nanos();
            let (change, deadline) = (Change::Read, breaker.deadline);
            let reply = store.update(&StoreRequest { limiter: name, key: None, change, deadline });
            self.remember(None, reply.await?);
            self.read_at.store(asked_at, Ordering::Release);
        }
        Ok(())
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

    fn age(&self) -> Duration {
        Duration::from_nanos(
            self.clock.steady_nanos().saturating_sub(self.read_at.load(Ordering::Acquire)),
        )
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
