//! What the sale says: a status, and JSON with a `code` for programs and a `message` for people.

use axum::{
    Json,
    response::{IntoResponse, Response},
};
use http::StatusCode;
use serde::Serialize;
use tower_weir::{Reason, Refusal};

#[derive(Serialize)]
pub struct Answer {
    #[serde(skip)]
    status: StatusCode,
    code: &'static str,
    message: String,
}

/// An answer's code, in the response's extensions, for counting.
#[derive(Clone, Copy)]
pub struct Code(pub &'static str);

impl Answer {
    pub fn new(status: StatusCode, code: &'static str, message: impl ToString) -> Self {
        Self { status, code, message: message.to_string() }
    }

    pub fn bad_request(reason: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", reason)
    }

    pub fn no_such_product(reason: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, "no_such_product", reason)
    }

    pub fn unavailable(code: &'static str, message: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, code, message)
    }
}

impl From<&Refusal> for Answer {
    fn from(refusal: &Refusal) -> Self {
        let too_many = |code, message| Self::new(StatusCode::TOO_MANY_REQUESTS, code, message);
        match (refusal.limiter(), refusal.reason()) {
            (_, Reason::Unavailable) => {
                Self::unavailable("limit_unavailable", "The sale is paused for a moment.")
            }
            ("ip", Reason::Blocked) => too_many("blocked", "Your address is blocked for now."),
            (_, Reason::Blocked) => too_many("blocked", "You are blocked for now."),
            ("checkout", _) => Self::unavailable("checkout_busy", "Every checkout is busy."),
            ("ip", _) => too_many("ip_limit", "Too many requests are coming from your address."),
            ("user", _) => too_many("user_limit", "You have had your turn."),
            _ => too_many("sku_limit", "Too many people want this product right now."),
        }
    }
}

impl IntoResponse for Answer {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(&self)).into_response();
        response.extensions_mut().insert(Code(self.code));
        response
    }
}
