//! The crowd's HTTP client.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{Request, StatusCode, request::Builder};
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::TokioExecutor,
};
use serde::Deserialize;
use serde_json::Value;
use tower::BoxError;

const DEADLINE: Duration = Duration::from_secs(30);
const MAX_BODY_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct Client(legacy::Client<HttpConnector, Empty<Bytes>>);

pub struct Reply {
    pub status: StatusCode,
    pub code: String,
    pub latency: Duration,
}

/// Signed, since a sale that oversells may say so with a stock below zero.
#[derive(Clone, Copy, Deserialize)]
pub struct Level {
    pub stock: i64,
    pub sold: i64,
}

impl Client {
    pub fn new() -> Self {
        Self(legacy::Client::builder(TokioExecutor::new()).build_http())
    }

    /// The error is the reason that no answer came.
    pub fn buy(
        &self,
        node: &str,
        sku: u64,
        buyer: String,
    ) -> impl Future<Output = Result<Reply, String>> + use<> {
        let request = Request::post(format!("{node}/seckill/{sku}")).header("user-id", buyer);
        let client = self.clone();
        async move {
            let started = Instant::now();
            let (status, body) = client.send(request).await?;
            let code = body["code"].as_str().unwrap_or("-").escape_debug().take(40).collect();
            Ok(Reply { status, code, latency: started.elapsed() })
        }
    }

    pub async fn level(&self, node: &str, sku: u64) -> Result<Level, String> {
        let failed = |reason: &str| format!("cannot read the stock from {node}/stats: {reason}");
        let answer = self.send(Request::get(format!("{node}/stats"))).await;
        let (_, stats) = answer.map_err(|reason| failed(&reason))?;
        Level::deserialize(&stats["skus"][sku.to_string()]).map_err(|_| {
            let is_down = stats["redis"] == "down";
            failed(if is_down { "its Redis is down" } else { "is --url the address of a sale?" })
        })
    }

    async fn send(&self, request: Builder) -> Result<(StatusCode, Value), String> {
        let exchange = async {
            let (head, body) = self.0.request(request.body(Empty::new())?).await?.into_parts();
            let body = Limited::new(body, MAX_BODY_BYTES).collect().await?.to_bytes();
            Ok((head.status, serde_json::from_slice(&body).unwrap_or_default()))
        };
        match tokio::time::timeout(DEADLINE, exchange).await {
            Ok(result) => result.map_err(root_cause),
            Err(_) => Err(format!("nothing within {DEADLINE:?}")),
        }
    }
}

/// hyper's own errors say little more than "client error".
fn root_cause(error: BoxError) -> String {
    let mut cause: &dyn std::error::Error = &*error;
    while let Some(deeper) = cause.source() {
        cause = deeper;
    }
    cause.to_string()
}
