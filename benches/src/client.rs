//! Clients on real sockets, which arrive when they are due however slow the server is.

use std::{
    future::pending,
    io,
    iter::successors,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    runtime::{Builder, Runtime},
    select,
    task::JoinSet,
    time::{Instant, sleep, sleep_until, timeout_at},
};

/// A runtime that leaves the other cores alone.
pub fn one_thread() -> Runtime {
    Builder::new_current_thread().enable_all().build().expect("a runtime")
}

/// Endless Poisson arrivals, the first at time zero. One seed always gives the same.
pub fn poisson(per_second: f64, seed: u64) -> impl Iterator<Item = Duration> {
    let mut rng = fastrand::Rng::with_seed(seed);
    successors(Some(Duration::ZERO), move |&due| {
        Some(due + Duration::from_secs_f64(-(1.0 - rng.f64()).ln() / per_second))
    })
}

/// What became of one request.
#[derive(Clone, Copy, Debug)]
pub struct Visit {
    /// When it was to be sent.
    pub due: Duration,
    /// From when it was due, so that a late sender hides nothing. `None` if refused or too late.
    pub latency: Option<Duration>,
}

/// Keeps connections alive, and opens another whenever all are in use.
#[derive(Clone, Debug)]
pub struct Client {
    server: SocketAddr,
    idle: Arc<Mutex<Vec<TcpStream>>>,
    resets: bool,
}

impl Client {
    /// A client with no connections yet.
    pub fn new(server: SocketAddr) -> Self {
        Self { server, idle: Arc::default(), resets: false }
    }

    /// Hangs up with a reset. A plain close keeps its port for a minute, so thousands a second
    /// would use up the ports.
    pub fn resetting(self) -> Self {
        Self { resets: true, ..self }
    }

    /// Sends a request for `/` at each of the `arrivals`, and hangs up on it after `patience`.
    pub async fn visit(
        &self,
        started: Instant,
        arrivals: impl IntoIterator<Item = Duration>,
        patience: Duration,
    ) -> Vec<Visit> {
        let mut visits = JoinSet::new();
        for due in arrivals {
            sleep_until(started + due).await;
            let client = self.clone();
            visits.spawn(async move {
                let answer = timeout_at(started + due + patience, client.get("/")).await;
                Visit { due, latency: (answer == Ok(true)).then(|| started.elapsed() - due) }
            });
        }
        visits.join_all().await
    }

    /// Whether the answer is a 200. Cancelling it hangs up.
    pub async fn get(&self, path: &str) -> bool {
        let kept = self.idle.lock().expect("no panic").pop();
        let mut connection = match kept {
            Some(connection) => connection,
            None => self.connect().await,
        };
        let request = format!("GET {path} HTTP/1.1\r\nHost: bench\r\n\r\n");
        connection.write_all(request.as_bytes()).await.expect("the server keeps connections");
        let is_served = is_served(&mut connection).await.expect("an answer");
        self.idle.lock().expect("no panic").push(connection);
        is_served
    }

    /// Sends a body of one kilobyte for each of the `seconds`. Whether the answer is a 200.
    pub async fn upload(&self, path: &str, seconds: usize) -> bool {
        const CHUNK: [u8; 1_000] = [0; 1_000];
        let (mut answer, mut request) = self.connect().await.into_split();
        let length = seconds * CHUNK.len();
        let head =
            format!("POST {path} HTTP/1.1\r\nHost: bench\r\nContent-Length: {length}\r\n\r\n");
        let send = async {
            request.write_all(head.as_bytes()).await?;
            for _ in 0..seconds {
                sleep(Duration::from_secs(1)).await;
                request.write_all(&CHUNK).await?;
            }
            pending::<io::Result<()>>().await
        };
        // A refusal comes before the body is sent, and closes the connection.
        select! {
            is_served = is_served(&mut answer) => is_served.unwrap_or(false),
            _ = send => false,
        }
    }

    async fn connect(&self) -> TcpStream {
        // Running out of files or ports must not pass for a loss that the server caused.
        let connection = TcpStream::connect(self.server).await.expect("a connection");
        if self.resets {
            connection.set_zero_linger().expect("a socket option");
        }
        connection
    }
}

async fn is_served(connection: &mut (impl AsyncRead + Unpin)) -> io::Result<bool> {
    // hyper writes so small a response at once.
    let mut response = [0; 1_024];
    let length = connection.read(&mut response).await?;
    match &response[..length] {
        [] => Err(io::ErrorKind::UnexpectedEof.into()),
        text if text.starts_with(b"HTTP/1.1 200") => Ok(true),
        text if text.starts_with(b"HTTP/1.1 503") => Ok(false),
        text => panic!("neither served nor refused: {}", String::from_utf8_lossy(text)),
    }
}
