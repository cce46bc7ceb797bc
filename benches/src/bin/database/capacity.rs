//! How many requests a second the pool can serve.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tower_weir_benches::client::one_thread;

use crate::{
    postgres::Postgres,
    server::{Limit, POOL_SIZE, Server},
};

const LENGTH: Duration = Duration::from_secs(4);

/// Twice as many clients as connections ask without a pause, so no connection is ever idle.
pub fn measure(postgres: &Postgres) -> f64 {
    let server = Server::start(postgres, Limit::None);
    let (client, started) = (server.client(), Instant::now());
    let ask = async |_| {
        let mut served = 0;
        while started.elapsed() < LENGTH {
            served += u32::from(client.get("/").await);
        }
        served
    };
    let served: u32 = one_thread().block_on(join_all((0..2 * POOL_SIZE).map(ask))).iter().sum();
    f64::from(served) / started.elapsed().as_secs_f64()
}
