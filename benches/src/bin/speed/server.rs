//! A whole axum server under wrk, with both layers and without.

use std::net::SocketAddr;

use axum::{Router, routing::get};
use tokio::runtime::Runtime;
use tower_weir::{ConcurrencyLayer, RateLimitLayer};
use tower_weir_benches::{
    roomy_quota,
    table::{Target, interleave, row},
};

use crate::wrk;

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
    let [limited, bare] = [limited, hello()].map(|app| wrk::serve(&runtime, app));
    let [limited, bare] =
        interleave(41, [&mut || thousands_a_second(limited), &mut || thousands_a_second(bare)]);
    row(work, "k/s", &limited, "the same without", &bare, target);
}

fn thousands_a_second(server: SocketAddr) -> f64 {
    let report = wrk::load(server, 64, 1);
    assert_eq!(report.refused, 0.0, "refusals would count as throughput");
    report.per_second / 1e3
}
