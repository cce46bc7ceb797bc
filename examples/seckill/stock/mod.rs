//! Stock and orders. The limits keep the crowd orderly, but it is this that prevents overselling:
//! checking the stock and taking the order are one atomic step.

mod memory;
#[cfg(feature = "redis")]
mod redis;

use std::collections::BTreeMap;

use http::StatusCode;
use serde::Serialize;

use crate::answer::Answer;

pub const PRODUCTS: [u64; 3] = [1, 2, 3];
pub const MAX_STOCK: u64 = 1_000_000_000;

/// The product that `text` names.
pub fn product(text: &str) -> Result<u64, &'static str> {
    text.parse().ok().filter(|sku| PRODUCTS.contains(sku)).ok_or("The products are 1, 2 and 3.")
}

pub enum Order {
    Placed,
    Repeated,
    SoldOut,
}

#[derive(Serialize)]
pub struct Level {
    stock: u64,
    sold: u64,
}

/// Redis is down or did not answer in time. What was asked may still have been done.
pub struct Unavailable;

impl From<Unavailable> for Answer {
    fn from(_: Unavailable) -> Self {
        let message = "The stock cannot be reached at the moment.";
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "stock_unavailable", message)
    }
}

pub enum Stock {
    Memory(memory::MemoryStock),
    #[cfg(feature = "redis")]
    Redis(redis::RedisStock),
}

impl Stock {
    pub fn in_memory(opening_stock: u64) -> Self {
        Self::Memory(memory::MemoryStock::new(opening_stock))
    }

    #[cfg(feature = "redis")]
    pub async fn in_redis(url: &str, opening_stock: u64) -> Result<Self, tower::BoxError> {
        redis::RedisStock::open(url, opening_stock).await.map(Self::Redis)
    }

    pub fn is_shared(&self) -> bool {
        !matches!(self, Self::Memory(_))
    }

    pub async fn order(&self, sku: u64, user: &[u8]) -> Result<Order, Unavailable> {
        match self {
            Self::Memory(stock) => Ok(stock.order(sku, user)),
            #[cfg(feature = "redis")]
            Self::Redis(stock) => stock.order(sku, user).await,
        }
    }

    /// The products that the `user` has ordered.
    pub async fn orders_of(&self, user: &[u8]) -> Result<Vec<u64>, Unavailable> {
        match self {
            Self::Memory(stock) => Ok(stock.orders_of(user)),
            #[cfg(feature = "redis")]
            Self::Redis(stock) => stock.orders_of(user).await,
        }
    }

    /// Sets how many are left. Orders stay.
    pub async fn restock(&self, sku: u64, left: u64) -> Result<(), Unavailable> {
        match self {
            Self::Memory(stock) => stock.restock(sku, left),
            #[cfg(feature = "redis")]
            Self::Redis(stock) => stock.restock(sku, left).await?,
        }
        Ok(())
    }

    pub async fn levels(&self) -> Result<BTreeMap<u64, Level>, Unavailable> {
        match self {
            Self::Memory(stock) => Ok(stock.levels()),
            #[cfg(feature = "redis")]
            Self::Redis(stock) => stock.levels().await,
        }
    }
}
