//! Only failed logins count, for each account and for each address, and a lockout grows. An attempt
//! is charged before the password is checked, so guesses sent at one moment cannot slip through.

mod support;

use std::time::Duration;

use axum::{
    Form, Router,
    extract::State,
    http::{Request, StatusCode},
    routing::post,
};
use serde::Deserialize;
use tokio::time::sleep;
use tower_weir::{Rate, RateLimitLayer, RateLimiter, Refusal};

const MINUTE: Duration = Duration::from_secs(60);

#[derive(Deserialize)]
struct Login {
    email: String,
    password: String,
}

/// The key is in the body, which a layer does not read, so the handler calls the limiter.
async fn login(
    State(accounts): State<RateLimiter>,
    Form(form): Form<Login>,
) -> Result<StatusCode, Refusal> {
    let attempt = accounts.reserve(form.email.trim().to_lowercase(), 1, Duration::ZERO).await?;
    // Stands for the check of a password hash.
    if form.password != "sesame" {
        return Ok(StatusCode::UNAUTHORIZED);
    }
    attempt.cancel();
    Ok(StatusCode::OK)
}

fn app() -> Router {
    let failures = |name, count| {
        let quota = Rate::per_minute(count).sliding_window();
        RateLimiter::builder(name, quota).lockout(5 * MINUTE, 60 * MINUTE).build()
    };
    // This one stops a client that tries one password on many accounts.
    let by_address = RateLimitLayer::new(failures("address", 10), |req| req.client_ip())
        .refund_if(|response| response.status.is_success());
    Router::new().route("/login", post(login).layer(by_address)).with_state(failures("account", 3))
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() {
    let app = app();
    // Gives the status, and the minutes to wait.
    let attempt = async |client: u8, email: &str, password: &str| {
        let request =
            Request::post("/login").header("content-type", "application/x-www-form-urlencoded");
        let form = format!("email={email}&password={password}");
        let response = support::start(&app, client, request, &form).await;
        let seconds =
            response.headers().get("retry-after").and_then(|it| it.to_str().ok()?.parse().ok());
        (response.status().as_u16(), seconds.map_or(0, |seconds: u32| seconds / 60))
    };

    for _ in 0..20 {
        assert_eq!(attempt(1, "alice@example.com", "sesame").await, (200, 0));
    }
    println!("the owner logs in 20 times, and none of them counts");

    for minutes in [5, 10, 20] {
        for (client, email) in
            [(2, "alice@example.com"), (3, "Alice@Example.com"), (4, "ALICE@EXAMPLE.COM")]
        {
            assert_eq!(attempt(client, email, "123456").await, (401, 0));
        }
        assert_eq!(attempt(5, "alice@example.com", "sesame").await, (429, minutes));
        println!("after three wrong guesses, the account is locked for {minutes} minutes");
        sleep(minutes * MINUTE).await;
    }
    assert_eq!(attempt(1, "alice@example.com", "sesame").await, (200, 0));

    for victim in 0..10 {
        assert_eq!(attempt(6, &format!("{victim}@example.com"), "123456").await, (401, 0));
    }
    assert_eq!(attempt(6, "bob@example.com", "sesame").await, (429, 5));
    assert_eq!(attempt(7, "bob@example.com", "sesame").await, (200, 0));
    println!("an address that fails on ten accounts is locked out, and nobody else is");
}
