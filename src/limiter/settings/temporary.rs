//! Values for single keys that end by themselves, and asking which value a key has.

use std::{num::NonZeroU64, pin::pin, time::Duration};

use super::{Settings, own::Temporary};
use crate::{
    backend::{Change, Own, OwnValues, Store},
    clock::nanos,
    error::Error,
    key::{Fingerprint, Key},
    limiter::failure::Breaker,
    name::Name,
    quota::Quota,
};

/// Where a limiter's values for single keys live.
#[derive(Clone, Copy)]
pub(in crate::limiter) enum Keeping<'a, T> {
    Here,
    OurStore(&'a dyn OwnValues<T>, &'a Breaker),
    /// A user's, which knows only lasting values.
    OtherStore(&'a dyn Store<T>, &'a Breaker),
}

impl<'a, T> Keeping<'a, T> {
    pub(in crate::limiter) fn new(
        store: Option<(&'a dyn Store<T>, &'a Breaker)>,
        own_values: Option<&'a dyn OwnValues<T>>,
    ) -> Self {
        match (store, own_values) {
            (None, _) => Self::Here,
            (Some((_, breaker)), Some(own_values)) => Self::OurStore(own_values, breaker),
            (Some((store, breaker)), None) => Self::OtherStore(store, breaker),
        }
    }
}

impl<T: Copy + PartialEq> Settings<T> {
    /// If the value lives here, `on_end` is called when it ends, and has to call [`ended`](Self::ended).
    /// Waiters look into a store by themselves.
    pub(in crate::limiter) async fn set_temporary(
        &self,
        keeping: Keeping<'_, T>,
        (name, key): (&Name, &Key),
        (value, lasts): (T, Duration),
        on_end: impl FnOnce() + Send + 'static,
    ) -> Result<(), Error> {
        if lasts > Quota::MAX_PERIOD {
            return Err(Error::config(format!(
                "{lasts:?} is too long for a temporary quota or limit; use up to 100 days, or set a \
                 lasting one"
            )));
        }
        let (fingerprint, lasts) = (name.fingerprint(key), nanos(lasts));
        let mut temporary =
            NonZeroU64::new(lasts).map(|_| Temporary::new(value, lasts, &self.clock));
        match keeping {
            Keeping::Here => {
                if let Some(temporary) = &mut temporary {
                    temporary.set_alarm(&self.clock, on_end);
                }
                self.change_for_key(fingerprint, |own| {
                    (own.key, own.temporary) = (Some(key.clone()), temporary);
                });
            }
            Keeping::OurStore(store, breaker) => {
                let call = store.set_temporary((name, key), value, lasts, breaker.deadline);
                breaker.in_time(pin!(call)).await?;
                self.note(fingerprint, temporary.is_some(), |own| own.temporary = temporary);
            }
            Keeping::OtherStore(..) => {
                return Err(Error::unsupported(
                    "this backend's store cannot end a quota or limit by itself, so nothing was \
                     changed; set a lasting one, and clear it later",
                ));
            }
        }
        Ok(())
    }

    /// The key's temporary value has run out.
    pub(in crate::limiter) fn ended(&self, key: Fingerprint) {
        // That removes a key with nothing left.
        self.change_for_key(key, |_| {});
        self.changed.notify_waiters();
    }

    pub(in crate::limiter) async fn read_own(
        &self,
        keeping: Keeping<'_, T>,
        (name, key): (&Name, &Key),
    ) -> Result<Option<Own<T>>, Error> {
        match keeping {
            Keeping::Here => Ok(self.own(name.fingerprint(key))),
            Keeping::OurStore(store, breaker) => {
                let own =
                    breaker.in_time(pin!(store.in_force((name, key), breaker.deadline))).await?;
                self.remember(name.fingerprint(key), own);
                Ok(own)
            }
            Keeping::OtherStore(store, breaker) => {
                let own =
                    self.update(Some((store, breaker)), name, Some(key), Change::Read).await?;
                Ok(own.map(|value| Own { value, temporary_for: None }))
            }
        }
    }

    /// The keys that may have a value of their own, and with a store, those that may be blocked.
    pub(in crate::limiter) async fn special_keys(
        &self,
        keeping: Keeping<'_, T>,
        name: &Name,
    ) -> Result<Vec<Key>, Error> {
        match keeping {
            Keeping::Here => Ok(self.keys()),
            Keeping::OurStore(store, breaker) => {
                tokio::runtime::Handle::try_current().map_err(Error::unavailable)?;
                store.special_keys(name, breaker.deadline).await
            }
            Keeping::OtherStore(..) => Err(cannot_list()),
        }
    }
}

pub(in crate::limiter) fn cannot_list() -> Error {
    Error::unsupported("this backend cannot list its keys; ask for the status of one key")
}
