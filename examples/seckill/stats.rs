//! `GET /stats` for the page, and `GET /metrics` for Prometheus.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use axum::{
    Json, Router,
    extract::{Request, State},
    middleware::Next,
    response::{IntoResponse, Response},
    routing::get,
};
use http::header::CONTENT_TYPE;
use metrics_exporter_prometheus::{BuildError, PrometheusBuilder, PrometheusHandle};
use serde_json::{Value, json};
use tower_weir::RateLimiter;

use crate::{answer::Code, sale::Sale};

const HISTORY_SECONDS: usize = 30;
const BUCKET_SECONDS: [f64; 8] = [0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5];

/// How many answers had each code.
type Counts = BTreeMap<&'static str, u64>;

pub struct Stats {
    sale: Arc<Sale>,
    has_admin: bool,
    metrics: PrometheusHandle,
    tally: Mutex<Tally>,
}

struct Tally {
    total: Counts,
    /// Oldest first. The last second is still under way.
    seconds: VecDeque<Counts>,
}

impl Stats {
    pub fn start(sale: Arc<Sale>, has_admin: bool) -> Result<Arc<Self>, BuildError> {
        let metrics = PrometheusBuilder::new().set_buckets(&BUCKET_SECONDS)?.install_recorder()?;
        let seconds = vec![Counts::new(); HISTORY_SECONDS].into();
        let tally = Mutex::new(Tally { total: Counts::new(), seconds });
        let stats = Arc::new(Self { sale, has_admin, metrics, tally });
        tokio::spawn(stats.clone().tick());
        Ok(stats)
    }

    async fn tick(self: Arc<Self>) {
        let mut seconds = tokio::time::interval(Duration::from_secs(1));
        loop {
            seconds.tick().await;
            // Without this, histograms keep every sample until somebody asks for them.
            self.metrics.run_upkeep();
            let mut tally = self.tally();
            tally.seconds.pop_front();
            tally.seconds.push_back(Counts::new());
        }
    }

    fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Counts each answer by its code.
pub async fn count(State(stats): State<Arc<Stats>>, request: Request, next: Next) -> Response {
    let response = next.run(request).await;
    if let Some(&Code(code)) = response.extensions().get() {
        metrics::counter!("seckill_answers_total", "code" => code).increment(1);
        let Tally { total, seconds } = &mut *stats.tally();
        for counts in seconds.back_mut().into_iter().chain([total]) {
            *counts.entry(code).or_default() += 1;
        }
    }
    response
}

pub fn routes(stats: Arc<Stats>) -> Router {
    Router::new().route("/stats", get(report)).route("/metrics", get(prometheus)).with_state(stats)
}

async fn prometheus(State(stats): State<Arc<Stats>>) -> impl IntoResponse {
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], stats.metrics.render())
}

/// What has to come from Redis is `null` while Redis is down.
async fn report(State(stats): State<Arc<Stats>>) -> Json<Value> {
    let Sale { limits, stock, .. } = &*stats.sale;
    let skus = stock.levels().await.ok();
    let quota = async |limiter: &RateLimiter| Some(limiter.quota().await.ok()?.to_string());
    let (sku, slots) = match skus {
        Some(_) => tokio::join!(quota(&limits.sku), async { limits.checkout.limit().await.ok() }),
        None => (None, None),
    };
    let is_down =
        skus.is_none() || limits.sku.is_backend_down() || limits.checkout.is_backend_down();
    let (ip, user) = (quota(&limits.ip).await, quota(&limits.user).await);
    let metrics = stats.metrics.render();
    let tally = stats.tally();
    Json(json!({
        "skus": skus,
        "limits": { "ip": ip, "user": user, "sku": sku, "checkout": slots },
        "checkout": {
            "in_use": gauge(&metrics, "weir_permits_in_use", "checkout"),
            "waiting": gauge(&metrics, "weir_queue_length", "checkout"),
        },
        "redis": if !stock.is_shared() { "unused" } else if is_down { "down" } else { "up" },
        "admin": stats.has_admin,
        "rush": gauge(&metrics, "weir_permits_in_use", "rush") > 0,
        "answers": tally.total,
        "history": tally.seconds,
    }))
}

/// One of a limiter's own gauges. The `metrics` facade only writes, so it is read from the text.
fn gauge(metrics: &str, name: &str, limiter: &str) -> u64 {
    let label = format!("{name}{{limiter=\"{limiter}\"}} ");
    metrics.lines().find_map(|line| line.strip_prefix(&label)?.parse().ok()).unwrap_or(0)
}
