//! nginx in front over a unix socket, where there is no peer address.

use axum::{Router, routing::get};
use tower_weir::{Rate, RateLimitLayer, TrustedProxies};

use crate::{
    nginx_server::Nginx,
    support::{SocketFile, begin_from, status},
};

#[tokio::test]
async fn each_client_has_one_budget_whatever_it_claims() {
    let proxies = TrustedProxies::by_hops("x-forwarded-for", 1).unwrap();
    let limit = RateLimitLayer::new(Rate::per_day(1), move |req| req.forwarded_ip(&proxies));
    let socket = SocketFile::serving(Router::new().route("/", get(async || "ok")).layer(limit));
    let nginx = Nginx::in_front_of(&socket.upstream(), "");
    for (host, claimed, expected) in
        [(2, "127.0.0.8", 200), (2, "127.0.0.9", 429), (3, "127.0.0.2", 200), (3, "\", ,", 429)]
    {
        let claim = format!("x-forwarded-for: {claimed}\r\n");
        let mut client = begin_from(host, nginx.address, "GET /", &claim).await;
        assert_eq!(status(&mut client).await, expected, "127.0.0.{host} as {claimed}");
    }
}
