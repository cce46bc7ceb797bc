//! Only failed logins count. Each attempt is charged before the password is checked, so guesses
//! sent at the same moment cannot slip through, and a success is refunded.

mod support;

use std::time::Duration;

use axum::{
    Extension, Router,
    http::{HeaderMap, Request, StatusCode},
    routing::post,
};
use support::send;
use tower_weir::{Charges, Rate, RateLimitLayer, RateLimiter, Rule};

const QUARTER_HOUR: Duration = Duration::from_secs(15 * 60);

async fn login(Extension(charges): Extension<Charges>, headers: HeaderMap) -> (StatusCode, String) {
    // Stands for the check of a password hash.
    if headers.get("password").is_some_and(|password| password == "sesame") {
        // If the refund fails, this attempt counts too, which is no reason to turn the user away.
        let _ = charges.refund().await;
        return (StatusCode::OK, "welcome".into());
    }
    let left = charges.iter().filter_map(|charge| Some(charge.budget()?.remaining())).min();
    (StatusCode::UNAUTHORIZED, format!("wrong password, {} more to try", left.unwrap_or(0)))
}

fn app() -> Router {
    let failures =
        |name, count| RateLimiter::new(name, Rate::new(count, QUARTER_HOUR).sliding_window());
    let limits = RateLimitLayer::all([
        // With the address in the key, a stranger cannot lock the owner out.
        Rule::new(failures("account", 3), |req| req.path_param("user").zip(req.client_ip())),
        // This one stops a client that tries one password on many accounts.
        Rule::new(failures("address", 20), |req| req.client_ip()),
    ]);
    Router::new().route("/login/{user}", post(login)).route_layer(limits.expose_charges())
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() {
    let (app, owner, guesser) = (app(), 1, 2);
    let attempt = async |client: u8, password: &str, expected: u16| {
        let request = Request::post("/login/alice").header("password", password);
        let response = send(&app, client, request).await;
        println!("client {client} tries {password:<7} {} {}", response.status(), response.body());
        assert_eq!(response.status(), expected);
    };

    for _ in 0..5 {
        attempt(owner, "sesame", 200).await;
    }
    for guess in ["123456", "qwerty", "letmein"] {
        attempt(guesser, guess, 401).await;
    }
    attempt(guesser, "sesame", 429).await;
    attempt(owner, "sesame", 200).await;

    println!("a quarter of an hour later");
    tokio::time::sleep(QUARTER_HOUR).await;
    attempt(guesser, "hunter2", 401).await;
}
