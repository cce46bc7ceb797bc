//! The manual's set-up beside axum-prometheus, which uses another version of `metrics`.

use axum::body::{Body, to_bytes};
use axum::{Router, routing::get};
use axum_prometheus::PrometheusMetricLayer;
use http::Request;
use metrics_exporter_prometheus::PrometheusBuilder;
use tower::{BoxError, ServiceExt};
use tower_weir::{Rate, RateLimitLayer, RateLimiter};

#[tokio::test(start_paused = true)]
async fn one_scrape_has_the_limiters_metrics_and_those_of_axum_prometheus() -> Result<(), BoxError>
{
    let weir = PrometheusBuilder::new().install_recorder()?;
    let (http_metrics, http) = PrometheusMetricLayer::pair();
    let app = Router::new()
        .route("/", get(async || "hello"))
        .layer(RateLimitLayer::global(RateLimiter::new("api", Rate::per_hour(1))))
        .route("/metrics", get(async move || http.render() + &weir.render()))
        .layer(http_metrics);

    let fetch = |path| app.clone().oneshot(Request::get(path).body(Body::empty()).unwrap());
    for status in [200, 429] {
        assert_eq!(fetch("/").await?.status(), status);
    }
    let scrape = to_bytes(fetch("/metrics").await?.into_body(), usize::MAX).await?;
    let scrape = str::from_utf8(&scrape)?;
    for expected in [
        r#"weir_decisions_total{limiter="api",outcome="admitted"} 1"#,
        r#"weir_decisions_total{limiter="api",outcome="refused"} 1"#,
        r#"axum_http_requests_total{method="GET",status="429",endpoint="/"} 1"#,
    ] {
        assert!(scrape.lines().any(|line| line == expected), "no {expected} in {scrape}");
    }
    Ok(())
}

/// It cannot be a doctest: every example would then have to build axum-prometheus.
#[test]
fn the_manual_shows_the_code_that_runs_here() {
    let (_, rest) =
        include_str!("../../docs/observability.md").split_once("```rust,ignore").unwrap();
    let (block, _) = rest.split_once("```").unwrap();
    let mut ours = include_str!("axum_prometheus.rs").lines().map(str::trim);
    assert!(block.contains("PrometheusMetricLayer::pair"));
    for line in block.lines().map(str::trim) {
        assert!(ours.any(|it| it == line), "{line:?} is not in this test, or not in that order");
    }
}
