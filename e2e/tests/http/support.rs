use std::{fs, net::SocketAddr, path::PathBuf};

use axum::{Router, body::Body};
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpSocket, TcpStream, UnixListener},
    time::timeout,
};

use crate::{redis_server::free_port, waiting::PATIENCE};

pub const MIB: usize = 1 << 20;

pub async fn serve(app: Router) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let server = axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>());
    tokio::spawn(server.into_future());
    address
}

/// Removed when it is dropped.
pub struct SocketFile(PathBuf);

impl SocketFile {
    pub fn serving(app: Router) -> Self {
        // Not in the target folder, whose path may be too long for a socket's.
        let name = format!("weir-{}-{}.sock", std::process::id(), free_port());
        let path = std::env::temp_dir().join(name);
        tokio::spawn(axum::serve(UnixListener::bind(&path).unwrap(), app).into_future());
        Self(path)
    }

    pub fn upstream(&self) -> String {
        format!("unix:{}", self.0.display())
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

pub async fn in_time<T>(work: impl Future<Output = T>) -> T {
    timeout(PATIENCE, work).await.expect("it hangs")
}

/// Sends the head of an HTTP/1.1 request from 127.0.0.`host`. `line` is a method and a path, and
/// each of `headers` ends in CRLF.
pub async fn begin_from(host: u8, server: SocketAddr, line: &str, headers: &str) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, host], 0).into()).unwrap();
    let mut connection = socket.connect(server).await.unwrap();
    let head = format!("{line} HTTP/1.1\r\nhost: test\r\n{headers}\r\n");
    connection.write_all(head.as_bytes()).await.unwrap();
    connection
}

pub async fn begin(server: SocketAddr, line: &str, headers: &str) -> TcpStream {
    begin_from(1, server, line, headers).await
}

/// Reads no further than the status.
pub async fn status(connection: &mut TcpStream) -> u16 {
    let mut start = [0; "HTTP/1.1 200".len()];
    in_time(connection.read_exact(&mut start)).await.unwrap();
    str::from_utf8(&start[9..]).unwrap().parse().unwrap()
}

pub async fn http2_client(server: SocketAddr) -> http2::SendRequest<Body> {
    let io = TokioIo::new(TcpStream::connect(server).await.unwrap());
    let (client, connection) = http2::handshake(TokioExecutor::new(), io).await.unwrap();
    tokio::spawn(connection);
    client
}
