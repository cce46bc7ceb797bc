//! A PostgreSQL of our own, which `scripts/postgres` keeps for as long as this process wants it.

use std::{
    io::{BufRead, BufReader},
    net::TcpListener,
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
};

use deadpool_postgres::{
    Manager, Pool,
    tokio_postgres::{Config, NoTls},
};

pub struct Postgres {
    script: Child,
    config: Config,
}

impl Postgres {
    pub fn start() -> Self {
        let free = TcpListener::bind("127.0.0.1:0").and_then(|listener| listener.local_addr());
        let port = free.expect("a free port").port();
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/postgres"))
            .arg(port.to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            // Ctrl-C must not interrupt its cleaning up.
            .process_group(0)
            .spawn()
            .expect("scripts/postgres runs");
        let password = BufReader::new(script.stdout.take().expect("a pipe")).lines().next();
        let password = password.expect("PostgreSQL starts").expect("text");
        let mut config = Config::new();
        config.host("127.0.0.1").port(port).dbname("postgres").user("bench").password(password);
        Self { script, config }
    }

    pub fn pool(&self, size: usize) -> Pool {
        Pool::builder(Manager::new(self.config.clone(), NoTls))
            .max_size(size)
            .build()
            .expect("a pool")
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // This closes the script's input first, which is its sign to stop.
        let _ = self.script.wait();
    }
}
