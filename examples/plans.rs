//! An API with plans. A limit a second, a monthly quota and slots all follow the account's plan.

mod support;

use std::time::Duration;

use axum::{
    Extension, Json, Router,
    extract::{Request, State},
    http::StatusCode,
    middleware::map_request,
    routing::get,
};
use serde_json::{Value, json};
use support::send;
use tokio::time::sleep;
use tower::BoxError;
use tower_weir::config::Limits;

const LIMITS: &str = r#"
[exempt]
path = "/usage"
address = "192.0.2.128/25" # the office

[rule.pace]
key = "account"
quota = "2/s"
by = "plan"
quotas = { pro = "100 rps" }

[rule.month]
key = "account"
quota = "5/month"
by = "plan"
quotas = { pro = "2M/month" }

[rule.slots]
key = "account"
slots = 1
by = "plan"
quotas = { pro = 3 }
"#;

#[derive(Clone, Copy)]
struct Account {
    id: u64,
    plan: &'static str,
}

/// Runs before the limits. Counting by the raw header would give each made-up key a budget.
async fn authenticate(mut request: Request) -> Result<Request, StatusCode> {
    // Stands for a query to a database.
    let account = match request.headers().get("x-api-key").map(|key| key.as_bytes()) {
        Some(b"free-key") => Account { id: 1, plan: "free" },
        Some(b"pro-key") => Account { id: 2, plan: "pro" },
        _ => return Err(StatusCode::UNAUTHORIZED),
    };
    request.extensions_mut().insert(account);
    Ok(request)
}

async fn usage(
    State(limits): State<Limits>,
    Extension(Account { id, plan }): Extension<Account>,
) -> Json<Value> {
    let month = async { limits.rate_limiter_on_plan("month", plan)?.peek(id).await.ok() };
    let in_use = async { limits.concurrency_limiter("slots")?.in_use(id).await.ok() };
    Json(json!({ "month": month.await, "slots_in_use": in_use.await }))
}

fn app(limits: &Limits) -> Router {
    // A layer wraps the routes that come before it.
    Router::new()
        .route("/report", get(async || sleep(Duration::from_millis(10)).await))
        .route("/broken", get(async || StatusCode::INTERNAL_SERVER_ERROR))
        .route("/usage", get(usage))
        .route_layer(limits.layer())
        .route_layer(map_request(authenticate))
        .route("/health", get(async || "ok"))
        .with_state(limits.clone())
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() -> Result<(), BoxError> {
    let limits = Limits::builder()
        .key("account", |req| Some(req.extensions.get::<Account>()?.id))
        .key("plan", |req| Some(req.extensions.get::<Account>()?.plan))
        .refund_if(|response| response.status.is_server_error())
        .parse(LIMITS)?;
    let (app, customer, colleague) = (app(&limits), 1, 200);
    let call = async |client, api_key, path| {
        send(&app, client, Request::get(path).header("x-api-key", api_key)).await
    };
    let status = async |api_key, path| call(customer, api_key, path).await.status().as_u16();
    let left = async || {
        let usage = call(customer, "free-key", "/usage").await.into_body();
        println!("{usage}");
        serde_json::from_str::<Value>(&usage).ok()?["month"]["remaining"].as_u64()
    };

    // A free account has one slot. Neither a busy slot nor a failure costs it anything.
    assert_eq!(
        tokio::join!(status("free-key", "/report"), status("free-key", "/report")),
        (200, 503)
    );
    assert_eq!(
        tokio::join!(status("pro-key", "/report"), status("pro-key", "/report")),
        (200, 200)
    );
    assert_eq!(status("free-key", "/broken").await, 500);
    assert_eq!(left().await, Some(4));

    // Two a second, until the month is spent.
    for expected in [[200, 200, 429], [200, 200, 429], [429, 429, 429]] {
        sleep(Duration::from_secs(1)).await;
        for expected in expected {
            assert_eq!(status("free-key", "/report").await, expected);
        }
    }
    assert_eq!(call(colleague, "free-key", "/report").await.status(), 200);
    assert_eq!(
        (status("made-up", "/health").await, status("made-up", "/report").await),
        (200, 401)
    );

    // The five that it has used stay used under the new plan.
    assert!(limits.replace(&LIMITS.replace("5/month", "20/mnth")).is_err());
    limits.replace(&LIMITS.replace("5/month", "20/month"))?;
    assert_eq!(left().await, Some(15));
    Ok(())
}
