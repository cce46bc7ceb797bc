//! Who is refused most or treated specially, and blocking them. Users and addresses are counted on each node, so these
//! routes speak of the node that answers.

use std::{sync::Arc, time::Duration};

use axum::{
    Json,
    extract::{Path, State},
    response::NoContent,
};
use http::StatusCode;
use serde_json::{Value, json};
use tower_weir::{Key, RateLimiter, Source, Status};

use super::{Text, key_of};
use crate::{answer::Answer, limits::Limits, sale::Sale};

const SHOWN: usize = 5;

/// JSON does its own escaping, and the text has to come back as it was.
fn as_typed(key: &Key) -> String {
    key.as_str().map_or_else(|| key.to_string(), String::from)
}

/// The keys that are blocked or have a quota of their own. A list is `null` while Redis is down.
pub async fn special_keys(State(sale): State<Arc<Sale>>) -> Json<Value> {
    let row = |(key, status): (Key, Status)| {
        json!({
            "key": as_typed(&key),
            "blocked_for": status.blocked_for().map(|left| left.as_millis().div_ceil(1_000)),
            "quota": (status.source() == Source::Key).then(|| status.quota().to_string()),
        })
    };
    let of = async |limiter: &RateLimiter| {
        if limiter.is_backend_down() {
            return None;
        }
        let mut keys = limiter.special_keys().await.ok()?;
        keys.sort_by_cached_key(|(key, _)| as_typed(key));
        Some(Vec::from_iter(keys.into_iter().map(row)))
    };
    let Limits { ip, user, sku, .. } = &sale.limits;
    Json(json!({ "user": of(user).await, "ip": of(ip).await, "sku": of(sku).await }))
}

pub async fn most_refused(State(sale): State<Arc<Sale>>) -> Json<Value> {
    let row = |(key, refusals)| json!({ "key": as_typed(&key), "refusals": refusals });
    let top = |limiter: &RateLimiter| -> Vec<_> {
        limiter.most_refused().into_iter().flatten().take(SHOWN).map(row).collect()
    };
    Json(json!({ "user": top(&sale.limits.user), "ip": top(&sale.limits.ip) }))
}

pub async fn block(
    State(sale): State<Arc<Sale>>,
    Path((name, key)): Path<(String, String)>,
    seconds: Text,
) -> Result<NoContent, Answer> {
    let limiter = of_clients(&sale, &name)?;
    let seconds = seconds.0.parse().map_err(|_| {
        Answer::bad_request(format!(
            "invalid time {:?}; use whole seconds, up to 100 days",
            seconds.0
        ))
    })?;
    limiter.block(key_of(limiter, &key)?, Duration::from_secs(seconds)).await?;
    Ok(NoContent)
}

pub async fn unblock(
    State(sale): State<Arc<Sale>>,
    Path((name, key)): Path<(String, String)>,
) -> Result<NoContent, Answer> {
    let limiter = of_clients(&sale, &name)?;
    limiter.unblock(key_of(limiter, &key)?).await?;
    Ok(NoContent)
}

fn of_clients<'a>(sale: &'a Sale, name: &str) -> Result<&'a RateLimiter, Answer> {
    match name {
        "ip" => Ok(&sale.limits.ip),
        "user" => Ok(&sale.limits.user),
        _ => Err(Answer::new(StatusCode::NOT_FOUND, "no_such_limit", "Block an ip or a user.")),
    }
}
