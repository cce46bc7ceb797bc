//! An HTTP client for one server.

use std::net::IpAddr;

use bytes::Bytes;
use http::{HeaderMap, Request};
use http_body_util::{BodyExt, Full};
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::TokioExecutor,
};
use serde_json::Value;
use tower::BoxError;

use crate::waiting::{PATIENCE, eventually};

pub const TOKEN: &str = "open-sesame";

#[derive(Clone)]
pub struct Client {
    pub url: String,
    inner: legacy::Client<HttpConnector, Full<Bytes>>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
    /// `null` unless the body is JSON.
    pub json: Value,
}

impl Client {
    /// `source` is the loopback address that it connects from.
    pub fn new(url: &str, source: Option<IpAddr>) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_local_address(source);
        Self {
            url: url.into(),
            inner: legacy::Client::builder(TokioExecutor::new()).build(connector),
        }
    }

    /// `line` is a method and a path.
    pub async fn try_send(
        &self,
        line: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> Result<Reply, BoxError> {
        let (method, path) = line.split_once(' ').unwrap();
        let mut request = Request::builder().method(method).uri(format!("{}{path}", self.url));
        for (name, value) in headers {
            request = request.header(*name, value.as_bytes());
        }
        let response = self.inner.request(request.body(body.to_owned().into())?);
        let response = tokio::time::timeout(PATIENCE, response).await.expect("the request hangs");
        let (head, body) = response?.into_parts();
        let text = String::from_utf8(body.collect().await?.to_bytes().into())?;
        let json = serde_json::from_str(&text).unwrap_or_default();
        Ok(Reply { status: head.status.as_u16(), headers: head.headers, text, json })
    }

    pub async fn send(&self, line: &str, headers: &[(&str, &str)], body: &str) -> Reply {
        self.try_send(line, headers, body).await.unwrap()
    }

    pub async fn get(&self, path: &str) -> Reply {
        self.send(&format!("GET {path}"), &[], "").await
    }

    pub async fn buy(&self, sku: impl std::fmt::Display, user: &str) -> Reply {
        self.send(&format!("POST /seckill/{sku}"), &[("User-Id", user)], "").await
    }

    pub fn buy_meanwhile(&self, sku: u64, user: &'static str) -> tokio::task::JoinHandle<Reply> {
        let client = self.clone();
        tokio::spawn(async move { client.buy(sku, user).await })
    }

    /// The statuses that so many new buyers get, one after another.
    pub async fn statuses(&self, sku: u64, buyers: usize) -> Vec<u16> {
        let mut statuses = Vec::new();
        for _ in 0..buyers {
            statuses.push(self.buy(sku, &stranger()).await.status);
        }
        statuses
    }

    pub async fn admin(&self, line: &str, body: &str) -> Reply {
        self.send(line, &[("Authorization", &format!("Bearer {TOKEN}"))], body).await
    }

    pub async fn stats(&self) -> Value {
        self.get("/stats").await.json
    }

    /// What is left and what is sold.
    pub async fn level(&self, sku: u64) -> (u64, u64) {
        let level = &self.stats().await["skus"][sku.to_string()];
        (level["stock"].as_u64().unwrap(), level["sold"].as_u64().unwrap())
    }

    /// Waits until `/stats` has `value` at a JSON pointer.
    pub async fn until(&self, pointer: &str, value: impl Into<Value>) {
        let value = value.into();
        let is_there = async || self.stats().await.pointer(pointer) == Some(&value);
        eventually(&format!("{pointer} is {value}"), is_there).await;
    }
}

impl Reply {
    /// The status and the code of an answer that also has a message.
    #[track_caller]
    pub fn outcome(&self) -> (u16, &str) {
        assert_eq!(self.headers["content-type"], "application/json");
        assert!(!self.message().is_empty());
        (self.status, self.json["code"].as_str().unwrap())
    }

    pub fn message(&self) -> &str {
        self.json["message"].as_str().unwrap()
    }
}

pub fn stranger() -> String {
    format!("stranger-{}", fastrand::u64(..))
}
