//! Who a buyer is, and `GET /buyer`, which tells the page where they stand.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Request, State},
    routing::get,
};
use http::{HeaderMap, HeaderValue, StatusCode};
use serde_json::{Value, json};
use tower_weir::{Head, Key, TrustedProxies};

use crate::{answer::Answer, sale::Sale};

/// A real shop would take the user from a session, not on trust from a header.
pub fn user_of(headers: &HeaderMap) -> Result<HeaderValue, Answer> {
    let mut users = ["user-id", "user_id"].iter().filter_map(|name| headers.get(*name));
    users.find(|user| !user.is_empty()).cloned().ok_or_else(|| {
        Answer::new(StatusCode::UNAUTHORIZED, "no_user", "Say who you are in a User-Id header.")
    })
}

pub fn routes(sale: Arc<Sale>, proxies: TrustedProxies) -> Router {
    Router::new().route("/buyer", get(standing)).with_state((sale, proxies))
}

/// It charges nothing.
async fn standing(
    State((sale, proxies)): State<(Arc<Sale>, TrustedProxies)>,
    request: Request,
) -> Result<Json<Value>, Answer> {
    let request = Head::from(request.into_parts().0);
    let user = user_of(&request.headers)?;
    let address = request.forwarded_ip(&proxies).map_or(Key::SHARED, Key::from);
    let of_address = sale.limits.ip.status(address).await?;
    let of_user = sale.limits.user.status(user.as_bytes()).await?;
    Ok(Json(json!({
        "orders": sale.stock.orders_of(user.as_bytes()).await.ok(),
        "blocked": of_user.blocked_for().or(of_address.blocked_for()).is_some(),
        "has_turn": of_user.remaining() > 0 && of_address.remaining() > 0,
    })))
}
