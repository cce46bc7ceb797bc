//! An API with free and paid plans: the quota follows the API key, and the cost follows the route.

mod support;

use axum::{Router, extract::Request, http::StatusCode, middleware::map_request, routing::get};
use support::send;
use tower::BoxError;
use tower_weir::{Head, Quota, QuotaHeaders, Rate, RateLimitLayer, RateLimiter, Rule};

#[derive(Clone)]
struct Account {
    id: u64,
    plan: Quota,
}

/// Runs before the limit. Counting by the raw header would give each made-up key a budget.
async fn authenticate(mut request: Request) -> Result<Request, StatusCode> {
    let account = match request.headers().get("x-api-key").map(|key| key.as_bytes()) {
        Some(b"free-key") => Account { id: 1, plan: Rate::per_hour(20).into() },
        Some(b"paid-key") => Account { id: 2, plan: Rate::per_hour(1_000).burst(50) },
        _ => return Err(StatusCode::UNAUTHORIZED),
    };
    request.extensions_mut().insert(account);
    Ok(request)
}

fn cost(req: &mut Head) -> u64 {
    if req.route() == Some("/reports/{id}".into()) { 10 } else { 1 }
}

fn app(limiter: &RateLimiter) -> Router {
    let rule = Rule::new(limiter, |req| req.extensions.get::<Account>().map(|account| account.id))
        .quota(|req| req.extensions.get::<Account>().map(|account| account.plan))
        .cost(cost);
    Router::new()
        .route("/search", get(async || "results"))
        .route("/reports/{id}", get(async || "a report"))
        .route_layer(RateLimitLayer::all([rule]).quota_headers(QuotaHeaders::Draft8))
        .route_layer(map_request(authenticate))
}

/// Checks how many requests pass before the first refusal.
async fn show(app: &Router, api_key: &str, path: &str, expected: usize) {
    for passed in 0..=expected {
        let response = send(app, 1, Request::get(path).header("x-api-key", api_key)).await;
        assert_eq!(response.status(), if passed < expected { 200 } else { 429 });
        if passed == expected {
            let policy = String::from_utf8_lossy(response.headers()["ratelimit-policy"].as_bytes());
            println!("{api_key} {path:<11} {passed:>2} pass under {policy}");
        }
    }
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() -> Result<(), BoxError> {
    // Every account has a plan, so the limiter's own quota can be a closed door.
    let limiter = RateLimiter::new("plan", Rate::per_hour(0));
    let app = app(&limiter);
    show(&app, "free-key", "/search", 20).await;
    show(&app, "paid-key", "/reports/7", 5).await;

    // A quota set for one account comes before its plan. The 20 that it has used stay used.
    limiter.set_quota_for(1, Rate::per_hour(50)).await?;
    show(&app, "free-key", "/reports/7", 3).await;

    let stranger = Request::get("/search").header("x-api-key", "made-up");
    assert_eq!(send(&app, 1, stranger).await.status(), 401);
    Ok(())
}
