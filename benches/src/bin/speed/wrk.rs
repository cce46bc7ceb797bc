//! Runs wrk against an axum server, and reads its report.

use std::{net::SocketAddr, process::Command};

use axum::Router;
use tokio::{net::TcpListener, runtime::Runtime};

pub struct Report {
    pub per_second: f64,
    pub requests: f64,
    pub refused: f64,
}

/// Serves `app` for as long as the runtime lives.
pub fn serve(runtime: &Runtime, app: Router) -> SocketAddr {
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).expect("a free port");
    let address = listener.local_addr().expect("an address");
    let app = app.into_make_service_with_connect_info::<SocketAddr>();
    runtime.spawn(axum::serve(listener, app).into_future());
    address
}

pub fn load(server: SocketAddr, connections: u32, seconds: u32) -> Report {
    let options = ["-t1".into(), format!("-c{connections}"), format!("-d{seconds}s")];
    let wrk = Command::new("wrk").args(options).arg(format!("http://{server}/")).output();
    let report = String::from_utf8(wrk.expect("wrk is on the PATH").stdout).expect("text");
    assert!(!report.contains("Socket errors"), "{report}");
    let number = |text: &str| text.trim().parse::<f64>().expect("a number");
    let after = |label| report.lines().find_map(|line| line.trim().strip_prefix(label)).map(number);
    let requests = report.lines().find_map(|line| line.split_once(" requests in "));
    Report {
        per_second: after("Requests/sec:").expect("a rate"),
        requests: number(requests.expect("a count").0),
        refused: after("Non-2xx or 3xx responses:").unwrap_or(0.0),
    }
}
