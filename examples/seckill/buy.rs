//! `POST /seckill/{sku}`.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::{FromRequestParts, Path, State},
    middleware::from_extractor,
    routing::post,
};
use http::{HeaderValue, StatusCode, request::Parts};
use tower::ServiceBuilder;
use tower_weir::TrustedProxies;

use crate::{
    answer::Answer,
    buyer::user_of,
    sale::Sale,
    stock::{Order, product},
};

/// How much of a user ID an answer repeats.
const SHOWN_CHARACTERS: usize = 64;

pub fn routes(sale: Arc<Sale>, proxies: TrustedProxies, checkout_wait: Option<Duration>) -> Router {
    let gates = ServiceBuilder::new()
        // A request for no product or from no user must not use up anybody's turn.
        .layer(from_extractor::<Wish>())
        .layer(sale.limits.by_user_and_product())
        .layer(sale.limits.checkout_slot(checkout_wait));
    let only_post =
        async || Answer::new(StatusCode::METHOD_NOT_ALLOWED, "wrong_method", "Use POST to buy.");
    Router::new()
        .route("/seckill/{sku}", post(buy).route_layer(gates).fallback(only_post))
        .route_layer(sale.limits.by_address(proxies))
        .with_state(sale)
}

async fn buy(State(sale): State<Arc<Sale>>, Wish { sku, user }: Wish) -> Result<Answer, Answer> {
    let name: String =
        String::from_utf8_lossy(user.as_bytes()).chars().take(SHOWN_CHARACTERS).collect();
    // The item is set aside first, so that nobody pays for one that has gone.
    Ok(match sale.stock.order(sku, user.as_bytes()).await? {
        Order::Placed => {
            tokio::time::sleep(sale.payment).await;
            Answer::new(StatusCode::CREATED, "ordered", format!("It is yours, {name}."))
        }
        Order::Repeated => {
            let message = format!("You have one already, {name}.");
            Answer::new(StatusCode::CONFLICT, "already_ordered", message)
        }
        Order::SoldOut => Answer::new(StatusCode::GONE, "sold_out", "This product is sold out."),
    })
}

/// Who wants what.
struct Wish {
    sku: u64,
    user: HeaderValue,
}

impl<S: Send + Sync> FromRequestParts<S> for Wish {
    type Rejection = Answer;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Answer> {
        let path = Path::<String>::from_request_parts(parts, state).await;
        let sku = product(path.as_ref().map_or("", |sku| sku)).map_err(Answer::no_such_product)?;
        Ok(Self { sku, user: user_of(&parts.headers)? })
    }
}
