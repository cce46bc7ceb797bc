//! An API with plans. A limit a second, a monthly quota and slots all follow the account's plan.

mod support;

use std::{collections::HashMap, sync::Arc, time::Duration};

use axum::{
    Extension, Json, Router,
    extract::{Request, State},
    http::StatusCode,
    middleware::map_request_with_state,
    routing::get,
};
use ipnet::IpNet;
use serde::Deserialize;
use serde_json::{Value, json};
use support::send;
use tokio::{sync::RwLock, time::sleep};
use tower::BoxError;
use tower_weir::{
    ConcurrencyLayer, ConcurrencyLimiter, Head, Quota, Rate, RateLimitLayer, RateLimiter, Rule,
};

const PLANS: &str = r#"
free = { pace = "2/s", month = "5/month", slots = 1 }
pro = { pace = "100 rps", month = "2M/month", slots = 3 }
"#;

#[derive(Clone, Copy, Deserialize)]
struct Plan {
    pace: Quota,
    month: Quota,
    slots: usize,
}

#[derive(Clone, Copy)]
struct Account {
    id: u64,
    plan: Plan,
}

struct Api {
    plans: RwLock<HashMap<String, Plan>>,
    month: RateLimiter,
    slots: ConcurrencyLimiter,
}

impl Api {
    /// A mistake in the text leaves the plans as they were.
    async fn load(&self, text: &str) -> Result<(), toml::de::Error> {
        *self.plans.write().await = toml::from_str(text)?;
        Ok(())
    }

    /// Stands for a query to a database.
    async fn look_up(&self, api_key: &[u8]) -> Option<Account> {
        let (id, plan) = match api_key {
            b"free-key" => (1, "free"),
            b"pro-key" => (2, "pro"),
            _ => return None,
        };
        Some(Account { id, plan: *self.plans.read().await.get(plan)? })
    }
}

/// Runs before the limits. Counting by the raw header would give each made-up key a budget.
async fn authenticate(
    State(api): State<Arc<Api>>,
    mut request: Request,
) -> Result<Request, StatusCode> {
    let api_key = request.headers().get("x-api-key").ok_or(StatusCode::UNAUTHORIZED)?;
    let account = api.look_up(api_key.as_bytes()).await.ok_or(StatusCode::UNAUTHORIZED)?;
    request.extensions_mut().insert(account);
    Ok(request)
}

async fn usage(
    State(api): State<Arc<Api>>,
    Extension(Account { id, plan }): Extension<Account>,
) -> Json<Value> {
    let month = api.month.under(plan.month).peek(id).await.ok();
    Json(json!({ "month": month, "slots_in_use": api.slots.in_use(id).await.ok() }))
}

fn app(api: &Arc<Api>, office: IpNet) -> Router {
    let id = |req: &mut Head| Some(req.extensions.get::<Account>()?.id);
    let plan = |req: &mut Head| Some(req.extensions.get::<Account>()?.plan);
    let in_office = move |req: &mut Head| req.client_addr().is_some_and(|it| office.contains(&it));
    // Every account has a plan, so a limiter's own quota can be a closed door.
    let pace = RateLimiter::new("pace", Rate::per_second(0));
    let rates = RateLimitLayer::all([
        Rule::new(pace, id).quota(move |req| Some(plan(req)?.pace)),
        Rule::new(&api.month, id).quota(move |req| Some(plan(req)?.month)),
    ]);
    let slots = ConcurrencyLayer::new(&api.slots, id).limit(move |req| Some(plan(req)?.slots));
    // A layer wraps the routes that come before it.
    Router::new()
        .route("/report", get(async || sleep(Duration::from_millis(10)).await))
        .route("/broken", get(async || StatusCode::INTERNAL_SERVER_ERROR))
        .route_layer(slots.exempt(in_office))
        .route_layer(
            rates.exempt(in_office).refund_if(|response| response.status.is_server_error()),
        )
        .route("/usage", get(usage))
        .route_layer(map_request_with_state(api.clone(), authenticate))
        .route("/health", get(async || "ok"))
        .with_state(api.clone())
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() -> Result<(), BoxError> {
    let (month, slots) =
        (RateLimiter::new("month", Quota::per_month(0)), ConcurrencyLimiter::new("slots", 0));
    let api = Arc::new(Api { plans: RwLock::default(), month, slots });
    api.load(PLANS).await?;
    let (app, customer, colleague) = (app(&api, "192.0.2.128/25".parse()?), 1, 200);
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
    assert!(api.load(&PLANS.replace("5/month", "20/mnth")).await.is_err());
    api.load(&PLANS.replace("5/month", "20/month")).await?;
    assert_eq!(left().await, Some(15));
    Ok(())
}
