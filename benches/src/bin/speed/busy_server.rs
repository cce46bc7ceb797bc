//! The adaptive limit on a server that is busy but not overloaded: wrk waits for each answer before
//! it asks again, so nothing should be refused.

use std::time::Duration;

use axum::{Router, routing::get};
use tokio::runtime::Runtime;
use tower_weir::ConcurrencyLayer;
use tower_weir_benches::table::{Series, Target, lone_row};

use crate::{overload::spin, server, wrk};

const SPIN: Duration = Duration::from_micros(20);

pub fn run() {
    let refused = Series((0..10).map(|_| percent_refused()).collect());
    let work = "a 20 µs handler under wrk with 256 connections, most refused in ten runs";
    lone_row(work, "%", refused.quantile(1.0), Target::OursAtMost(0.1));
    lone_row("… in the median run", "%", refused.quantile(0.5), Target::None);

    let app = server::hello().layer(ConcurrencyLayer::adaptive());
    server::beside_a_bare_one("an axum server under wrk, adaptive", app, Target::AtLeast(0.9));
}

/// On a new server, since what the limit learns in its first moments differs from run to run.
fn percent_refused() -> f64 {
    let runtime = Runtime::new().expect("a runtime");
    let app = Router::new().route("/", get(async || spin(SPIN)));
    let report = wrk::load(wrk::serve(&runtime, app.layer(ConcurrencyLayer::adaptive())), 256, 5);
    100.0 * report.refused / report.requests
}
