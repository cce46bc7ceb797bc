//! The Lua scripts, and calling them by their hash.

use std::{sync::LazyLock, time::Duration};

use redis::{Cmd, ErrorKind, ServerErrorKind, Value};

use super::link::Link;
use crate::error::Error;

pub(super) static RATE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(concat!(
        include_str!("scripts/rate/0-batch.lua"),
        include_str!("scripts/rate/1-arithmetic.lua"),
        include_str!("scripts/rate/2-meter.lua"),
        include_str!("scripts/rate/3-bucket.lua"),
        include_str!("scripts/rate/4-pay-later.lua"),
        include_str!("scripts/rate/5-warm-up.lua"),
        include_str!("scripts/rate/6-window.lua"),
        include_str!("scripts/rate/7-sliding.lua"),
        include_str!("scripts/rate/8-counter.lua"),
        include_str!("scripts/rate/8-requests.lua"),
        include_str!("scripts/rate/9-step.lua"),
    ))
});
pub(super) static SLOTS: LazyLock<Script> =
    LazyLock::new(|| Script::new(include_str!("scripts/slots.lua")));
pub(super) static STORE: LazyLock<Script> =
    LazyLock::new(|| Script::new(include_str!("scripts/store.lua")));

pub(super) struct Script {
    source: &'static str,
    hash: String,
}

impl Script {
    fn new(source: &'static str) -> Self {
        Self { source, hash: redis::Script::new(source).get_hash().into() }
    }

    /// `write` adds the number of keys, the keys and the arguments.
    pub(super) async fn call(
        &self,
        link: &Link,
        deadline: Duration,
        write: impl Fn(&mut Cmd),
    ) -> Result<Value, Error> {
        let command = |name: &str, script: &str| {
            let mut command = redis::cmd(name);
            write(command.arg(script));
            command
        };
        match link.send(command("EVALSHA", &self.hash), deadline).await {
            // EVAL goes to the very node that lacks the script, and loads it there. SCRIPT LOAD on
            // a cluster would need every node to be up.
            Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                link.send(command("EVAL", self.source), deadline).await
            }
            reply => reply,
        }
        .map_err(Error::unavailable)
    }
}

pub(super) fn unreadable() -> Error {
    Error::unavailable("Redis gave a reply that the script never gives")
}
