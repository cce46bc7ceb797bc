//! Different limits on two routes. It serves them on a free port, asks until it is refused, and
//! exits.

use std::net::SocketAddr;

use axum::{
    Router,
    body::Body,
    http::Request,
    routing::{get, post},
};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::net::TcpListener;
use tower::BoxError;
use tower_weir::{Rate, RateLimitLayer};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let per_login = RateLimitLayer::new(Rate::per_minute(5), |req| req.client_ip());
    let app = Router::new()
        .route("/", get(async || "home"))
        .route("/login", post(async || "welcome").layer(per_login))
        .layer(RateLimitLayer::new(Rate::per_second(10), |req| req.client_ip()));

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    // `client_ip` needs the connect info.
    let service = app.into_make_service_with_connect_info::<SocketAddr>();
    tokio::spawn(axum::serve(listener, service).into_future());

    let client = Client::builder(TokioExecutor::new()).build_http();
    let requests = [("POST", "/login", 200); 5];
    for (method, path, expected) in
        requests.into_iter().chain([("POST", "/login", 429), ("GET", "/", 200)])
    {
        let request = Request::builder().method(method).uri(format!("http://{address}{path}"));
        let response = client.request(request.body(Body::empty())?).await?;
        let (status, retry_after) = (response.status(), response.headers().get("retry-after"));
        match retry_after {
            Some(seconds) => {
                println!("{method} {path}: {status}, retry in {} s", seconds.to_str()?)
            }
            None => println!("{method} {path}: {status}"),
        }
        assert_eq!((status.as_u16(), retry_after.is_some()), (expected, expected == 429));
    }
    Ok(())
}
