//! What the routes share, put together for one process or for many.

use std::time::Duration;

use tower::BoxError;

use crate::{
    flags::{SaleFlags, Slots},
    limits::Limits,
    stock::Stock,
};

pub struct Sale {
    pub limits: Limits,
    pub stock: Stock,
    pub payment: Duration,
    #[cfg(feature = "redis")]
    backend: Option<tower_weir::redis::RedisBackend>,
}

impl Sale {
    pub async fn open(flags: &SaleFlags) -> Result<Self, BoxError> {
        let alone = Self {
            limits: Limits::local(flags),
            stock: Stock::in_memory(flags.stock),
            payment: Duration::from_millis(flags.checkout_ms),
            #[cfg(feature = "redis")]
            backend: None,
        };
        match &flags.redis {
            None => Ok(alone),
            Some(_) if flags.checkout_slots == Slots::Adaptive => Err(
                "--checkout-slots adaptive belongs to one process; give a number, or no --redis"
                    .into(),
            ),
            Some(url) => {
                alone.share(url, flags).await.map_err(|error| format!("--redis: {error}").into())
            }
        }
    }

    #[cfg(feature = "redis")]
    async fn share(self, url: &str, flags: &SaleFlags) -> Result<Self, BoxError> {
        let backend = tower_weir::redis::RedisBackend::new(url)?;
        let stock =
            Stock::in_redis(flags.stock_redis.as_deref().unwrap_or(url), flags.stock).await?;
        Ok(Self { limits: Limits::shared(flags, &backend), stock, backend: Some(backend), ..self })
    }

    #[cfg(not(feature = "redis"))]
    async fn share(self, _url: &str, _flags: &SaleFlags) -> Result<Self, BoxError> {
        Err("this build has no Redis support; use `cargo run --features redis --example seckill`"
            .into())
    }

    /// Waits until Redis has heard of every slot that was freed, and has the tokens back that were
    /// fetched ahead. Otherwise the other nodes would lose those, and wait for the leases to run out.
    pub async fn close(&self) {
        #[cfg(feature = "redis")]
        if let Some(backend) = &self.backend {
            backend.flush().await;
        }
    }
}
