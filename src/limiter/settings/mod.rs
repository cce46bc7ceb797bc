//! Quotas and limits that are set while running.

use std::{collections::HashMap, pin::pin, time::Duration};

use tokio::sync::futures::Notified;

use super::failure::Breaker;
use crate::{
    backend::{Change, Store, StoreRequest},
    clock::Clock,
    error::Error,
    key::{Fingerprint, Key},
    name::Name,
    sync::{
        Notify, RwLock,
        atomic::{AtomicBool, AtomicU64, Ordering},
        read, write,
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
    /// False while there is nothing in `known`, which spares most limiters the lock.
    any_known: AtomicBool,
    known: RwLock<Known<T>>,
    /// Held while the limiter's value is read or changed, so that an old one cannot land last.
    talking: tokio::sync::RwLock<()>,
    changed: Notify,
    /// When the store was last asked for the limiter's value, in real time whatever the backend's clock.
    read_at: AtomicU64,
    clock: Clock,
}

struct Known<T> {
    for_limiter: Option<T>,
    for_keys: HashMap<Fingerprint, T>,
}

impl<T: Copy + PartialEq> Settings<T> {
    pub(super) fn new(built_in: T) -> Self {
        let known = Known { for_limiter: None, for_keys: HashMap::new() };
        Self {
            built_in,
            any_known: AtomicBool::new(false),
            known: RwLock::new(known),
            talking: tokio::sync::RwLock::new(()),
            changed: Notify::new(),
            read_at: AtomicU64::new(0),
            clock: Clock::system(),
        }
    }

    pub(super) fn built_in(&self) -> &T {
        &self.built_in
    }

    /// The built-in value, while nothing has been set.
    #[inline]
    pub(super) fn unchanged(&self) -> Option<&T> {
        (!self.any_known.load(Ordering::Acquire)).then_some(&self.built_in)
    }

    /// The first that exists: set for the key, given for the request, set for the limiter, built in.
    #[inline]
    pub(super) fn get(&self, key: Option<Fingerprint>, given: Option<&T>) -> T {
        let set = self.unchanged().is_none().then(|| self.look_up(key, given.is_none()));
        set.flatten().unwrap_or(*given.unwrap_or(&self.built_in))
    }

    #[inline(never)]
    fn look_up(&self, key: Option<Fingerprint>, or_limiter: bool) -> Option<T> {
        let known = read(&self.known);
        let for_key = key.and_then(|key| known.for_keys.get(&key).copied());
        for_key.or(known.for_limiter.filter(|_| or_limiter))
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
        if value.is_none() && !self.any_known.load(Ordering::Acquire) {
            return;
        }
        let known = read(&self.known);
        let before = key.map_or(known.for_limiter, |key| known.for_keys.get(&key).copied());
        let is_full = key.is_some() && before.is_none() && known.for_keys.len() >= MAX_REMEMBERED;
        drop(known);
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
        let mut known = write(&self.known);
        let before = key.map_or(known.for_limiter, |key| known.for_keys.get(&key).copied());
        let after = change.apply(before);
        match (key, after) {
            _ if after == before => return before,
            (None, after) => known.for_limiter = after,
            (Some(key), Some(after)) => drop(known.for_keys.insert(key, after)),
            (Some(key), None) => drop(known.for_keys.remove(&key)),
        }
        let any_known = known.for_limiter.is_some() || !known.for_keys.is_empty();
        self.any_known.store(any_known, Ordering::Release);
        drop(known);
        self.changed.notify_waiters();
        before
    }
}
