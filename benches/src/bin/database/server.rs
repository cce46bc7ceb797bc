//! An axum server with a pool of its own, behind one of the limits that are compared.

use std::{net::SocketAddr, time::Duration};

use axum::{
    Router,
    body::Bytes,
    extract::State,
    routing::{get, post},
};
use deadpool_postgres::{Object, Pool};
use futures_util::future::try_join_all;
use tokio::{
    net::TcpSocket,
    runtime::{Builder, Runtime},
    time::sleep,
};
use tower_weir::{ConcurrencyLayer, ConcurrencyLimiter};
use tower_weir_benches::client::Client;

use crate::postgres::Postgres;

pub const POOL_SIZE: usize = 8;
pub const POLL: Duration = Duration::from_secs(25);

/// A little above the pool, so that a connection never waits for its next request.
const HAND_SET_LIMIT: usize = POOL_SIZE + 2;

/// With tokio's 128 the kernel would drop part of a flood before the limit saw it.
const BACKLOG: u32 = 4_096;

#[derive(Clone, Copy)]
pub enum Limit {
    Adaptive,
    HandSet,
    None,
}

impl Limit {
    pub const ALL: [Self; 3] = [Self::Adaptive, Self::HandSet, Self::None];

    pub fn name(self) -> &'static str {
        match self {
            Self::Adaptive => "adaptive",
            Self::HandSet => "hand-set",
            Self::None => "no limit",
        }
    }
}

/// Serves on one thread until it is dropped.
pub struct Server {
    address: SocketAddr,
    pool: Pool,
    _runtime: Runtime,
}

impl Server {
    pub fn start(postgres: &Postgres, limit: Limit) -> Self {
        let runtime =
            Builder::new_multi_thread().worker_threads(1).enable_all().build().expect("a runtime");
        let pool = postgres.pool(POOL_SIZE);
        let listener = runtime.block_on(async {
            // Opened beforehand, so that the first requests are no slower than the rest.
            drop(take(&pool, POOL_SIZE).await);
            let socket = TcpSocket::new_v4()?;
            socket.bind(([127, 0, 0, 1], 0).into())?;
            socket.listen(BACKLOG)
        });
        let listener = listener.expect("a free port");
        let address = listener.local_addr().expect("an address");
        runtime.spawn(axum::serve(listener, app(pool.clone(), limit)).into_future());
        Self { address, pool, _runtime: runtime }
    }

    pub fn client(&self) -> Client {
        Client::new(self.address).resetting()
    }

    /// Keeps connections from the requests until they are dropped.
    pub async fn take_connections(&self, count: usize) -> Vec<Object> {
        take(&self.pool, count).await
    }
}

async fn take(pool: &Pool, count: usize) -> Vec<Object> {
    try_join_all((0..count).map(|_| pool.get())).await.expect("connections to PostgreSQL")
}

fn app(pool: Pool, limit: Limit) -> Router {
    let queries = Router::new().route("/", get(query)).with_state(pool);
    let others = Router::new()
        .route("/poll", get(async || sleep(POLL).await))
        .route("/upload", post(async |body: Bytes| body.len().to_string()));
    match limit {
        Limit::Adaptive => queries.merge(others).layer(ConcurrencyLayer::adaptive()),
        // Whoever sets a limit by hand knows which routes use the pool.
        Limit::HandSet => {
            let limiter = ConcurrencyLimiter::builder("pool", HAND_SET_LIMIT).short_queue().build();
            queries.layer(ConcurrencyLayer::global(limiter)).merge(others)
        }
        Limit::None => queries.merge(others),
    }
}

/// The query sleeps, so that a small machine has the processor time for ten times the load.
async fn query(State(pool): State<Pool>) {
    let connection = pool.get().await.expect("a connection to PostgreSQL");
    connection.batch_execute("SELECT pg_sleep(0.015)").await.expect("the query runs");
}
