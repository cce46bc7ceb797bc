//! What a scene is made of, and how it is played against one server. Times are in seconds.

use std::{iter::repeat_n, ops::Range, time::Duration};

use futures_util::future::{join_all, pending};
use tokio::{
    select,
    time::{Instant, sleep, sleep_until},
};
use tower_weir_benches::client::{Visit, one_thread, poisson};

use crate::{figures::Row, server::Server};

const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(2);
const UPLOAD_SECONDS: usize = 60;

pub struct Scene {
    pub loads: Vec<Load>,
    pub patience: Duration,
    pub disturbance: Disturbance,
    pub rows: Vec<Row>,
}

/// Ordinary requests, which come at random in clumps of one size.
pub struct Load {
    pub during: Range<u64>,
    pub per_second: f64,
    pub clump: usize,
}

pub enum Disturbance {
    None,
    Polls { clients: usize },
    Uploads { clients: usize, from: u64 },
    ConnectionsAway { count: usize, during: Range<u64> },
}

impl Scene {
    /// Gives what became of the ordinary requests.
    pub fn play(&self, server: &Server) -> Vec<Visit> {
        let (arrivals, client) = (self.arrivals(), server.client());
        one_thread().block_on(async {
            let started = Instant::now();
            select! {
                visits = client.visit(started, arrivals, self.patience) => visits,
                () = self.disturbance.keep_up(server, started) => unreachable!("it has no end"),
            }
        })
    }

    /// The same for each limit.
    fn arrivals(&self) -> Vec<Duration> {
        let mut arrivals = Vec::new();
        for (load, seed) in self.loads.iter().zip(0..) {
            let [start, end] = [load.during.start, load.during.end].map(Duration::from_secs);
            let clumps = poisson(load.per_second / load.clump as f64, seed).map(|due| start + due);
            arrivals.extend(
                clumps.take_while(|&due| due < end).flat_map(|due| repeat_n(due, load.clump)),
            );
        }
        arrivals.sort();
        arrivals
    }
}

impl Disturbance {
    async fn keep_up(&self, server: &Server, started: Instant) {
        let until = |seconds| sleep_until(started + Duration::from_secs(seconds));
        let client = server.client();
        match *self {
            Self::None => {}
            Self::Polls { clients } => {
                keep_asking(clients, async || client.get("/poll").await).await
            }
            Self::Uploads { clients, from } => {
                until(from).await;
                keep_asking(clients, async || client.upload("/upload", UPLOAD_SECONDS).await).await;
            }
            Self::ConnectionsAway { count, ref during } => {
                until(during.start).await;
                let _away = server.take_connections(count).await;
                until(during.end).await;
            }
        }
        pending().await
    }
}

/// The clients start one after another, within a second.
async fn keep_asking(clients: usize, is_served: impl AsyncFn() -> bool) {
    let ask = async |number: usize| {
        sleep(Duration::from_secs_f64(number as f64 / clients as f64)).await;
        loop {
            if !is_served().await {
                sleep(PAUSE_AFTER_REFUSAL).await;
            }
        }
    };
    join_all((0..clients).map(ask)).await;
}
