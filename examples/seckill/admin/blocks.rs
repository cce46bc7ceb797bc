//! Who is refused most, and blocking them. Users and addresses are counted on each node, so these
//! routes speak of the node that answers.

use std::{sync::Arc, time::Duration};

use axum::{
    Json,
    extract::{Path, State},
    response::NoContent,
};
use http::StatusCode;
use serde_json::{Value, json};
use tower_weir::{Key, RateLimiter};

use super::{Text, key_of};
use crate::{answer::Answer, sale::Sale};

const SHOWN: usize = 5;

pub async fn most_refused(State(sale): State<Arc<Sale>>) -> Json<Value> {
    let row = |(key, refusals): (Key, u64)| {
        // JSON does its own escaping, and the text has to come back as it was.
        json!({ "key": key.as_str().map_or_else(|| key.to_string(), String::from), "refusals": refusals })
    };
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
