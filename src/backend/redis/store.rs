//! Quotas and limits that are kept in Redis.

use std::{sync::Arc, time::Duration};

use futures_util::TryFutureExt;
use redis::{Cmd, Value};
use tokio::runtime::Handle;

use super::{
    Server,
    batch::Batcher,
    format::{Family, MORE_SUFFIX, read_quota, write_quota},
    lane::{Job, Queued},
    listing,
    script::{self, Script},
    send::Call,
};
use crate::{
    backend::{Change, Own, OwnValues, Reply, Store, StoreRequest},
    error::Error,
    key::{Fingerprint, Key},
    name::Name,
    quota::Quota,
    sync::Once,
};

pub(super) struct RedisStore {
    server: Arc<Server>,
    calls: Arc<Batcher<StoreCall>>,
    unreadable: Arc<Once>,
}

/// A quota or a limit, as Redis holds it.
trait Setting: Copy + Send + 'static {
    const FAMILY: Family;

    fn write(&self) -> String;

    fn read(text: &str) -> Option<Self>;
}

impl Setting for Quota {
    const FAMILY: Family = Family::Rate;

    fn write(&self) -> String {
        write_quota(self)
    }

    fn read(text: &str) -> Option<Self> {
        read_quota(text)
    }
}

impl Setting for usize {
    const FAMILY: Family = Family::Slots;

    fn write(&self) -> String {
        self.to_string()
    }

    fn read(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

/// In a script's reply, a temporary value is followed by `|` and the nanoseconds that it has left.
pub(super) fn read_own<T>(reply: &[u8], read: impl FnOnce(&str) -> Option<T>) -> Option<Own<T>> {
    let text = str::from_utf8(reply).ok()?;
    let (value, left) = text.split_once('|').unwrap_or((text, ""));
    Some(Own { value: read(value)?, temporary_for: left.parse().ok() })
}

impl<T: Setting> Store<T> for RedisStore {
    fn update(&self, request: &StoreRequest<'_, T>) -> Reply<Option<T>> {
        let (operation, value) = match request.change {
            Change::Read => (Operation::Read, None),
            Change::Set(value) => (Operation::Set, Some(value)),
            Change::SetIfAbsent(value) => (Operation::SetIfAbsent, Some(value)),
            Change::Clear => (Operation::Clear, None),
        };
        let before = self.run(request.limiter, request.key, operation, value, request.deadline);
        Reply::later(before.map_ok(|before| Some(before?.value)))
    }
}

impl<T: Setting> OwnValues<T> for RedisStore {
    fn set_temporary(
        &self,
        (limiter, key): (&Name, &Key),
        value: T,
        lasts: u64,
        deadline: Duration,
    ) -> Reply<()> {
        let operation = Operation::SetTemporary { lasts };
        Reply::later(self.run(limiter, Some(key), operation, Some(value), deadline).map_ok(drop))
    }

    fn in_force(&self, (limiter, key): (&Name, &Key), deadline: Duration) -> Reply<Option<Own<T>>> {
        self.run(limiter, Some(key), Operation::ReadInForce, None, deadline)
    }

    fn special_keys(&self, limiter: &Name, deadline: Duration) -> Reply<Vec<Key>> {
        let (server, limiter) = (Arc::clone(&self.server), limiter.clone());
        Reply::later(
            async move { listing::special_keys(&server, T::FAMILY, &limiter, deadline).await },
        )
    }
}

impl RedisStore {
    pub(super) fn new(server: Arc<Server>) -> Self {
        Self { calls: Batcher::new(Arc::clone(&server)), server, unreadable: Arc::default() }
    }

    fn run<T: Setting>(
        &self,
        limiter: &Name,
        key: Option<&Key>,
        operation: Operation,
        value: Option<T>,
        deadline: Duration,
    ) -> Reply<Option<Own<T>>> {
        if let Err(no_runtime) = Handle::try_current() {
            return Reply::ready(Err(Error::unavailable(no_runtime)));
        }
        let counter = self.server.namespace.key(T::FAMILY, limiter, key);
        let name = counter.clone() + T::FAMILY.setting_suffix();
        let keys = match key {
            // A proxy that ignores the braces goes by the first key. A key's value has to be on the
            // shard where the other scripts look for it.
            Some(_) => vec![counter.clone(), name.clone(), counter + MORE_SUFFIX],
            None => vec![name.clone()],
        };
        let (value, fingerprint) =
            (value.map(|it| it.write()).unwrap_or_default(), key.map(|it| limiter.fingerprint(it)));
        let reply = self.calls.submit(StoreCall { keys, operation, value, fingerprint }, deadline);
        let unreadable = Arc::clone(&self.unreadable);
        Reply::later(async move {
            let Value::BulkString(text) = reply.await? else { return Ok(None) };
            let before = read_own(&text, T::read);
            // An error here would take the whole limiter down until somebody mends the key.
            if before.is_none() && unreadable.is_first() {
                let key = name.split_once('{').map(|(start, _)| start);
                tracing::warn!(target: "tower_weir", key, "a quota or limit in Redis cannot be read, and is ignored");
            }
            Ok(before)
        })
    }
}

#[derive(Clone, Copy)]
enum Operation {
    Read,
    ReadInForce,
    Set,
    SetIfAbsent,
    SetTemporary { lasts: u64 },
    Clear,
}

struct StoreCall {
    keys: Vec<String>,
    operation: Operation,
    value: String,
    /// Unless it is for the limiter's own value.
    fingerprint: Option<Fingerprint>,
}

impl Queued for StoreCall {
    type Reply = Value;
}

impl Call for StoreCall {
    const MAX_IN_FLIGHT: usize = 1;
    const KEYS: usize = 3;
    const SHARES_A_COMMAND: bool = false;

    fn script() -> &'static Script {
        &script::STORE
    }

    fn key(&self) -> &str {
        &self.keys[0]
    }

    fn outlives_caller(&self) -> bool {
        !matches!(self.operation, Operation::Read | Operation::ReadInForce)
    }

    fn write(jobs: &[Job<Self>], server: &Server, command: &mut Cmd) {
        let Self { keys, operation, value, .. } = &jobs[0].call;
        let (operation, lasts) = match *operation {
            Operation::Read => ("read", 0),
            Operation::ReadInForce => ("read-in-force", 0),
            Operation::Set => ("set", 0),
            Operation::SetIfAbsent => ("set-if-absent", 0),
            Operation::SetTemporary { lasts } => ("set-temporary", lasts),
            Operation::Clear => ("clear", 0),
        };
        command.arg(keys.len()).arg(keys);
        command.arg(operation).arg(value).arg(server.time_argument()).arg(lasts);
    }

    fn read(jobs: &[Job<Self>], server: &Server, reply: Value) -> Option<Vec<Value>> {
        jobs[0].call.fingerprint.inspect(|key| server.refusals.forget(*key));
        Some(vec![reply])
    }
}
