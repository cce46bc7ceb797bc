//! A running sale.

use std::{
    io::{BufRead, BufReader},
    ops::Deref,
    path::Path,
    sync::LazyLock,
};

use tokio::sync::{Mutex, MutexGuard};

use crate::{
    client::{Client, TOKEN},
    program::{Ended, PLAIN, Process, WEIR, WITH_REDIS},
    redis_server::RedisServer,
};

/// Rate limits that no test reaches.
pub const OPEN_DOORS: &str = "--ip-limit 1000000/s --user-limit 1000/s --sku-limit 1000000/s";

/// Crowds take turns, and start after all builds, so that a test measures its own load only.
pub async fn crowd_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::const_new(());
    LazyLock::force(&PLAIN);
    LazyLock::force(&WITH_REDIS);
    LazyLock::force(&WEIR);
    TURN.lock().await
}

pub struct Node {
    pub process: Process,
    client: Client,
}

impl Node {
    pub fn start(flags: &str) -> Self {
        Self::start_program(&PLAIN, flags)
    }

    pub fn with_admin(flags: &str) -> Self {
        Self::start(&format!("--admin-token {TOKEN} {flags}"))
    }

    pub fn on_redis(url: &str, flags: &str) -> Self {
        Self::start_program(&WITH_REDIS, &format!("--redis {url} --admin-token {TOKEN} {flags}"))
    }

    pub fn pair(flags: &str) -> (RedisServer, Self, Self) {
        let redis = RedisServer::start();
        let [first, second] = [(); 2].map(|()| Self::on_redis(&redis.url(), flags));
        (redis, first, second)
    }

    fn start_program(program: &Path, flags: &str) -> Self {
        let mut process = Process::start(program, &format!("--listen 127.0.0.1:0 {flags}"));
        let mut line = String::new();
        BufReader::new(process.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        let Some(port) = line.trim_end().strip_prefix("listening on http://127.0.0.1:") else {
            panic!("its first line is {line:?}: {}", process.wait().stderr);
        };
        Self { process, client: Client::new(&format!("http://127.0.0.1:{port}"), None) }
    }

    pub fn stop(&mut self, signal: &str) -> Ended {
        self.process.signal(signal);
        self.process.wait()
    }
}

impl Deref for Node {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

/// Starts 2,000 buyers at once, who want product 1.
pub fn start_rush(nodes: &[&Node]) -> Process {
    let urls: String = nodes.iter().map(|node| format!(" --url {}", node.url)).collect();
    Process::start(&PLAIN, &format!("rush --buyers 2000 --at-once 2000{urls}"))
}

/// [`start_rush`], to its end. Every buyer has had an answer, and the books add up.
#[track_caller]
pub fn rush(nodes: &[&Node]) -> Ended {
    let report = start_rush(nodes).wait();
    report.assert_success();
    assert_eq!(report.buyers("no answer"), 0, "{}", report.stdout);
    report
}
