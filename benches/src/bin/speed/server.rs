//! A whole axum server under wrk, with both layers and without.

use std::{net::SocketAddr, process::Command};

use axum::{Router, routing::get};
use tokio::{net::TcpListener, runtime::Runtime};
use tower_weir::{ConcurrencyLayer, RateLimitLayer};
use tower_weir_benches::{
    roomy_quota,
    table::{Target, interleave, row},
};

pub fn run() {
    // As a pair, since axum boxes the service, its future and its body for each call to `layer`.
    let layers = (
        RateLimitLayer::new(roomy_quota(), |req| req.client_ip()),
        ConcurrencyLayer::global(1_000),
    );
    beside_a_bare_one(
        "an axum server under wrk, both layers",
        hello().layer(layers),
        Target::AtLeast(0.95),
    );
}

pub fn hello() -> Router {
    Router::new().route("/", get(async || "Hello, World!"))
}

pub fn beside_a_bare_one(work: &str, limited: Router, target: Target) {
    let runtime = Runtime::new().expect("a runtime");
    let [limited, bare] = [limited, hello()].map(|app| {
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).expect("a free port");
        let address = listener.local_addr().expect("an address");
        runtime.spawn(
            axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>())
                .into_future(),
        );
        address
    });
    let [limited, bare] =
        interleave(41, [&mut || thousands_a_second(limited), &mut || thousands_a_second(bare)]);
    row(work, "k/s", &limited, "the same without", &bare, target);
}

fn thousands_a_second(server: SocketAddr) -> f64 {
    let wrk =
        Command::new("wrk").args(["-t1", "-c64", "-d1s", &format!("http://{server}/")]).output();
    let report = String::from_utf8(wrk.expect("wrk is on the PATH").stdout).expect("text");
    assert!(!report.contains("Non-2xx") && !report.contains("Socket errors"), "{report}");
    let rate = report.lines().find_map(|line| line.strip_prefix("Requests/sec:")).expect("a rate");
    rate.trim().parse::<f64>().expect("a number") / 1e3
}
