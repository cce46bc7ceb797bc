//! Changing limits and stock while the sale runs.

mod blocks;

use std::{net::IpAddr, sync::Arc};

use axum::{
    Router,
    extract::{DefaultBodyLimit, FromRequest, Path, Request, State},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, NoContent, Response},
    routing::{delete, get, put},
};
use http::{
    StatusCode,
    header::{AUTHORIZATION, WWW_AUTHENTICATE},
};
use subtle::ConstantTimeEq;
use tower_weir::{ErrorKind, Key, Quota, RateLimiter};

use crate::{
    answer::Answer,
    number::whole_number,
    sale::Sale,
    stock::{MAX_STOCK, product},
};

const MAX_BODY_BYTES: usize = 1024;

pub fn routes(token: &str) -> Result<Router<Arc<Sale>>, &'static str> {
    if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err("--admin-token must be printable ASCII with no spaces, and not empty");
    }
    Ok(Router::new()
        .route("/admin/limits/{name}", put(set_limit))
        .route("/admin/limits/{name}/{key}", put(set_quota_for_key).delete(reset_key))
        .route("/admin/quotas/{name}/{key}", delete(clear_quota_for_key))
        .route("/admin/special", get(blocks::special_keys))
        .route("/admin/refused", get(blocks::most_refused))
        .route("/admin/blocks/{name}/{key}", put(blocks::block).delete(blocks::unblock))
        .route("/admin/stock/{sku}", put(restock))
        .route_layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .route_layer(from_fn_with_state(Arc::from(token), require_token)))
}

async fn require_token(State(token): State<Arc<str>>, request: Request, next: Next) -> Response {
    let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok());
    let (scheme, given) = header.and_then(|header| header.split_once(' ')).unwrap_or_default();
    // In constant time, or the time of a wrong guess would tell how much of it was right.
    let is_right: bool = given.trim().as_bytes().ct_eq(token.as_bytes()).into();
    if is_right && scheme.eq_ignore_ascii_case("bearer") {
        return next.run(request).await;
    }
    let message = "Send the admin token as \"Authorization: Bearer TOKEN\".";
    let answer = Answer::new(StatusCode::UNAUTHORIZED, "wrong_token", message);
    ([(WWW_AUTHENTICATE, "Bearer")], answer).into_response()
}

async fn set_limit(
    State(sale): State<Arc<Sale>>,
    Path(name): Path<String>,
    body: Text,
) -> Result<NoContent, Answer> {
    match name.as_str() {
        "checkout" => sale.limits.checkout.set_limit(body.number()? as usize).await?,
        name => rate_limiter(&sale, name)?.set_quota(body.0.parse::<Quota>()?).await?,
    }
    Ok(NoContent)
}

async fn set_quota_for_key(
    State(sale): State<Arc<Sale>>,
    Path((name, key)): Path<(String, String)>,
    body: Text,
) -> Result<NoContent, Answer> {
    let limiter = rate_limiter(&sale, &name)?;
    limiter.set_quota_for(key_of(limiter, &key)?, body.0.parse::<Quota>()?).await?;
    Ok(NoContent)
}

async fn clear_quota_for_key(
    State(sale): State<Arc<Sale>>,
    Path((name, key)): Path<(String, String)>,
) -> Result<NoContent, Answer> {
    let limiter = rate_limiter(&sale, &name)?;
    limiter.clear_quota_for(key_of(limiter, &key)?).await?;
    Ok(NoContent)
}

async fn reset_key(
    State(sale): State<Arc<Sale>>,
    Path((name, key)): Path<(String, String)>,
) -> Result<NoContent, Answer> {
    let limiter = rate_limiter(&sale, &name)?;
    limiter.reset(key_of(limiter, &key)?).await?;
    Ok(NoContent)
}

async fn restock(
    State(sale): State<Arc<Sale>>,
    Path(sku): Path<String>,
    body: Text,
) -> Result<NoContent, Answer> {
    sale.stock.restock(product(&sku).map_err(Answer::no_such_product)?, body.number()?).await?;
    Ok(NoContent)
}

fn rate_limiter<'a>(sale: &'a Sale, name: &str) -> Result<&'a RateLimiter, Answer> {
    match name {
        "ip" => Ok(&sale.limits.ip),
        "user" => Ok(&sale.limits.user),
        "sku" => Ok(&sale.limits.sku),
        "checkout" => Err(Answer::bad_request("checkout is one limit for everybody, with no keys")),
        _ => {
            let message = "The limits are ip, user, sku and checkout.";
            Err(Answer::new(StatusCode::NOT_FOUND, "no_such_limit", message))
        }
    }
}

/// The key as the layers make it. An address is never the same key as the text that spells it.
fn key_of(limiter: &RateLimiter, text: &str) -> Result<Key, Answer> {
    // As HTTP trims a buyer's header.
    let text = text.trim_matches([' ', '\t']);
    match limiter.name() {
        // The list of the most refused shows an IPv6 client as its network.
        "ip" => text
            .trim_end_matches("/64")
            .trim_end_matches("/128")
            .parse::<IpAddr>()
            .map(Key::from)
            .map_err(|_| {
                Answer::bad_request(format!("invalid address {text:?}; use one such as 192.0.2.1"))
            }),
        "sku" => product(text).map(Key::from).map_err(Answer::no_such_product),
        _ if text.is_empty() => Err(Answer::bad_request("the name is empty")),
        _ => Ok(text.into()),
    }
}

/// A body, without the byte-order mark and line break that a saved file brings along.
struct Text(String);

impl Text {
    fn number(&self) -> Result<u64, Answer> {
        whole_number(&self.0, MAX_STOCK).map_err(Answer::bad_request)
    }
}

impl<S: Send + Sync> FromRequest<S> for Text {
    type Rejection = Answer;

    async fn from_request(request: Request, state: &S) -> Result<Self, Answer> {
        let text = String::from_request(request, state).await.map_err(|_| {
            Answer::bad_request(format!("send UTF-8 text of up to {MAX_BODY_BYTES} bytes"))
        })?;
        Ok(Self(text.trim_start_matches('\u{feff}').trim().to_owned()))
    }
}

impl From<tower_weir::Error> for Answer {
    fn from(error: tower_weir::Error) -> Self {
        match error.kind() {
            ErrorKind::Unavailable => Self::unavailable("limit_unavailable", error),
            _ => Self::bad_request(error),
        }
    }
}
