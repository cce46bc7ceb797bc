//! The stock of a sale on several nodes, in one Redis server.
//!
//! A task of its own keeps the connection, so a buyer never waits for a reconnect. The `redis`
//! crate's `ConnectionManager` makes callers wait for one, and stays with a server that has frozen.

use std::{collections::BTreeMap, sync::Once, time::Duration};

use redis::{
    AsyncConnectionConfig, Client, IntoConnectionInfo, RedisError, RedisResult, Script,
    aio::MultiplexedConnection, io::tcp::TcpSettings,
};
use tokio::{sync::watch, time::sleep};
use tower::BoxError;

use super::{Level, Order, PRODUCTS, Unavailable};

const DEADLINE: Duration = Duration::from_secs(1);
const HEARTBEAT: Duration = Duration::from_millis(200);

pub struct RedisStock {
    /// `None` while Redis is down.
    connection: watch::Receiver<Option<MultiplexedConnection>>,
    order: Script,
    has_ordered: Script,
    opening_stock: u64,
}

impl RedisStock {
    /// Returns after the first attempt to connect, whether or not that worked.
    pub async fn open(url: &str, opening_stock: u64) -> Result<Self, BoxError> {
        // The URL may hold a password, so the error does not repeat it.
        let info = url.into_connection_info().map_err(|_| {
            "the sale keeps its stock on a single server, not on Sentinel or Cluster; give one \
             with --stock-redis, such as redis://127.0.0.1:6379"
        })?;
        let client = Client::open(info.set_tcp_settings(TcpSettings::default().set_nodelay(true)))?;
        let (publish, mut connection) = watch::channel(None);
        tokio::spawn(stay_connected(client, opening_stock, publish));
        connection.changed().await?;
        let [order, has_ordered] =
            [include_str!("order.lua"), include_str!("has_ordered.lua")].map(Script::new);
        Ok(Self { connection, order, has_ordered, opening_stock })
    }

    pub async fn order(&self, sku: u64, user: &[u8]) -> Result<Order, Unavailable> {
        let mut call = self.order.key(stock_key(sku));
        call.key(buyers_key(sku)).arg(self.opening_stock).arg(user);
        let (mut connection, mut news) = (self.connection()?, self.connection.clone());
        let reply: String = tokio::select! {
            biased;
            reply = call.invoke_async(&mut connection) => reply?,
            // The heartbeat has been waiting for longer, and knows first.
            _ = news.wait_for(Option::is_none) => return Err(Unavailable),
        };
        Ok(match reply.as_str() {
            "placed" => Order::Placed,
            "repeated" => Order::Repeated,
            _ => Order::SoldOut,
        })
    }

    pub async fn orders_of(&self, user: &[u8]) -> Result<Vec<u64>, Unavailable> {
        let mut call = self.has_ordered.key(&PRODUCTS.map(buyers_key));
        let ordered: Vec<bool> = call.arg(user).invoke_async(&mut self.connection()?).await?;
        Ok(PRODUCTS.into_iter().zip(ordered).filter_map(|(sku, is)| is.then_some(sku)).collect())
    }

    pub async fn restock(&self, sku: u64, left: u64) -> Result<(), Unavailable> {
        Ok(redis::Cmd::set(stock_key(sku), left).exec_async(&mut self.connection()?).await?)
    }

    pub async fn levels(&self) -> Result<BTreeMap<u64, Level>, Unavailable> {
        Ok(levels(&mut self.connection()?, self.opening_stock).await?)
    }

    fn connection(&self) -> Result<MultiplexedConnection, Unavailable> {
        self.connection.borrow().clone().ok_or(Unavailable)
    }
}

impl From<RedisError> for Unavailable {
    fn from(error: RedisError) -> Self {
        // The heartbeat logs outages, but cannot see an ACL that forbids only scripts. Once, since
        // every buyer meets the same error.
        static LOGGED: Once = Once::new();
        if error.code().is_some() {
            LOGGED.call_once(|| tracing::error!(%error, "Redis refused a command of the sale"));
        }
        Self
    }
}

async fn stay_connected(
    client: Client,
    opening_stock: u64,
    publish: watch::Sender<Option<MultiplexedConnection>>,
) {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(DEADLINE))
        .set_response_timeout(Some(DEADLINE));
    let mut was_down = false;
    while !publish.is_closed() {
        let known = publish.borrow().clone();
        let beat = async {
            let mut connection = match known {
                Some(connection) => connection,
                None => client.get_multiplexed_async_connection_with_config(&config).await?,
            };
            levels(&mut connection, opening_stock).await.map(|_| connection)
        };
        let beat = beat.await;
        match &beat {
            Err(error) if !was_down => tracing::warn!(%error, "the stock cannot be reached"),
            Ok(_) if was_down => tracing::info!("the stock is back"),
            _ => {}
        }
        was_down = beat.is_err();
        publish.send_replace(beat.ok());
        sleep(HEARTBEAT).await;
    }
}

/// Stocks each product that Redis does not know yet, and reads them all at one instant.
async fn levels(
    connection: &mut MultiplexedConnection,
    opening_stock: u64,
) -> RedisResult<BTreeMap<u64, Level>> {
    let mut commands = redis::pipe();
    for sku in PRODUCTS {
        commands.set_nx(stock_key(sku), opening_stock).ignore();
        commands.get(stock_key(sku)).scard(buyers_key(sku));
    }
    let counts: Vec<(u64, u64)> = commands.atomic().query_async(connection).await?;
    let levels = counts.into_iter().map(|(stock, sold)| Level { stock, sold });
    Ok(PRODUCTS.into_iter().zip(levels).collect())
}

fn stock_key(sku: u64) -> String {
    format!("seckill:stock:{sku}")
}

fn buyers_key(sku: u64) -> String {
    format!("seckill:buyers:{sku}")
}
