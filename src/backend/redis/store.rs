//! Quotas and limits that are kept in Redis.

use std::sync::Arc;

use redis::Value;
use tokio::runtime::Handle;

use super::{
    Server,
    format::{Family, read_quota, write_quota},
    script::{self, unreadable},
};
use crate::{
    backend::{Change, Reply, Store, StoreRequest},
    error::Error,
    quota::Quota,
    sync::Once,
};

#[derive(Clone)]
pub(super) struct RedisStore {
    pub(super) server: Arc<Server>,
    pub(super) unreadable: Arc<Once>,
}

impl Store<Quota> for RedisStore {
    fn update(&self, request: &StoreRequest<'_, Quota>) -> Reply<Option<Quota>> {
        self.run(Family::Rate, request, write_quota, read_quota)
    }
}

impl Store<usize> for RedisStore {
    fn update(&self, request: &StoreRequest<'_, usize>) -> Reply<Option<usize>> {
        self.run(Family::Slots, request, usize::to_string, |text| text.parse().ok())
    }
}

impl RedisStore {
    fn run<T: Send + 'static>(
        &self,
        family: Family,
        request: &StoreRequest<'_, T>,
        write: fn(&T) -> String,
        read: fn(&str) -> Option<T>,
    ) -> Reply<Option<T>> {
        let counter = self.server.namespace.key(family, request.limiter, request.key);
        let key = counter.clone() + family.setting_suffix();
        // A proxy that ignores the braces goes by the first key. A key's value has to be on the
        // shard where the other scripts look for it.
        let keys: Vec<_> = request.key.map(|_| counter).into_iter().chain([key.clone()]).collect();
        let (change, value) = match &request.change {
            Change::Read => ("read", String::new()),
            Change::Set(value) => ("set", write(value)),
            Change::SetIfAbsent(value) => ("set-if-absent", write(value)),
            Change::Clear => ("clear", String::new()),
        };
        let fingerprint = request.key.map(|key| request.limiter.fingerprint(key));
        let (store, deadline) = (self.clone(), request.deadline);
        let call = async move {
            let mut commands = redis::pipe();
            commands.add_command(script::STORE.command(keys.len()));
            commands.arg(keys.len()).arg(keys).arg(change).arg(value);
            let mut replies =
                script::STORE.call(&store.server.link, &key, &commands, deadline).await;
            fingerprint.inspect(|key| store.server.refusals.forget(*key));
            let Value::BulkString(text) = replies.pop().ok_or_else(unreadable)?? else {
                return Ok(None);
            };
            let before = str::from_utf8(&text).ok().and_then(read);
            // An error here would take the whole limiter down until somebody mends the key.
            if before.is_none() && store.unreadable.is_first() {
                let key = key.split_once('{').map(|(start, _)| start);
                tracing::warn!(target: "tower_weir", key, "a quota or limit in Redis cannot be read, and is ignored");
            }
            Ok(before)
        };
        // A task of its own, or a deadline that is shorter than connecting takes would cancel every
        // attempt to connect.
        match Handle::try_current() {
            Ok(runtime) => {
                let task = runtime.spawn(call);
                Reply::later(async { task.await.map_err(Error::unavailable)? })
            }
            Err(no_runtime) => Reply::ready(Err(Error::unavailable(no_runtime))),
        }
    }
}
