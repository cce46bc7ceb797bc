//! Finding the master through Sentinel, and noticing when it changes. The `redis` crate's Sentinel
//! client finds it once and does not follow a failover.

use std::time::Duration;

use futures_util::future::select_ok;
use redis::{Client, ErrorKind, RedisResult, Value, aio::MultiplexedConnection};

use super::dial::{self, Credentials, TIMEOUT, within};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Sentinels {
    pub(super) clients: Vec<Client>,
    pub(super) master_name: String,
    /// Has the master's credentials and database, and any address.
    pub(super) master_model: Client,
}

impl Sentinels {
    /// Asks all sentinels at once, so that a dead one delays nothing.
    pub(super) async fn connect(
        &self,
        credentials: &Credentials,
        timeout: Duration,
    ) -> RedisResult<(MultiplexedConnection, Client)> {
        let through = async |sentinel| {
            let master = self.master(&mut dial::connect(sentinel, timeout).await?).await?;
            let mut connection = credentials.connect(&master, timeout).await?;
            // A sentinel may be behind the others.
            let role: Vec<Value> = redis::cmd("ROLE").query_async(&mut connection).await?;
            if role.first() != Some(&Value::BulkString(b"master".into())) {
                return Err(
                    (ErrorKind::MasterNameNotFoundBySentinel, "Sentinel names a replica").into()
                );
            }
            Ok((connection, master))
        };
        let attempts =
            self.clients.iter().map(|sentinel| Box::pin(within(timeout, through(sentinel))));
        Ok(select_ok(attempts).await?.0)
    }

    async fn master(&self, sentinel: &mut MultiplexedConnection) -> RedisResult<Client> {
        let mut ask = redis::cmd("SENTINEL");
        match ask
            .arg("GET-MASTER-ADDR-BY-NAME")
            .arg(&self.master_name)
            .query_async::<Option<(String, u16)>>(sentinel)
            .await?
        {
            Some((host, port)) => dial::client_at(&self.master_model, &host, port),
            None => {
                let name = self.master_name.clone();
                Err((
                    ErrorKind::MasterNameNotFoundBySentinel,
                    "Sentinel knows no such master",
                    name,
                )
                    .into())
            }
        }
    }

    /// Returns once a sentinel names another master. The old one may go on taking writes for some
    /// seconds, so no error would tell.
    pub(super) async fn watch(&self, master: &Client, is_in_use: impl Fn() -> bool) {
        let (mut sentinels, mut connected) = (self.clients.iter().cycle(), None);
        while is_in_use() {
            if connected.is_none()
                && let Some(sentinel) = sentinels.next()
            {
                connected = dial::connect(sentinel, TIMEOUT).await.ok();
            }
            if let Some(connection) = &mut connected {
                match within(TIMEOUT, self.master(connection)).await {
                    Ok(named) if dial::address(&named) == dial::address(master) => {}
                    Ok(_) => return,
                    Err(_) => connected = None,
                }
            }
            tokio::time::sleep(WATCH_INTERVAL).await;
        }
    }
}
