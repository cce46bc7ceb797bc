//! Two nodes follow one file of limits, and share their counts through Redis. An operator changes the
//! file, and then raises one customer's quota for a while. It starts a `redis-server` of its own.

mod support;

use std::{env, fs, path::Path, process, time::Duration};

use axum::{Router, http::Request, routing::get};
use support::send;
use tokio::{process::Command, time::sleep};
use tower::BoxError;
use tower_weir::{Rate, Source, config::Limits, redis::RedisBackend};

const LIMITS: &str = r#"
[exempt]
path = "/health"

[rule.api]
path = "/api/{*rest}"
method = "GET"
key = "header:customer"
quota = "4/day"
shared = true
"#;

/// All that a node needs.
fn node(file: &Path, redis: &str) -> Result<(Limits, Router), BoxError> {
    let builder =
        Limits::builder().redis(RedisBackend::new(redis)?).deadline(Duration::from_secs(5));
    let limits = builder.watch(file)?;
    let app = Router::new().route("/api/items", get(async || "items")).layer(limits.layer());
    Ok((limits, app))
}

async fn until(what: &str, is_so: impl AsyncFn() -> bool) {
    for _ in 0..600 {
        if is_so().await {
            return println!("{what}");
        }
        sleep(Duration::from_millis(50)).await;
    }
    panic!("it never came about that {what}");
}

async fn show(file: &Path, redis: &str) -> Result<(), BoxError> {
    fs::write(file, LIMITS)?;
    let ((first, first_app), (second, second_app)) = (node(file, redis)?, node(file, redis)?);
    let api = first.rate_limiter("api").ok_or("the file has no such rule")?;
    let seen_by_second = second.rate_limiter("api").ok_or("the file has no such rule")?;
    // Twenty requests, which go to the nodes in turn.
    let admitted = async |customer: &str| {
        let mut admitted = 0;
        for (app, method) in [(&first_app, "GET"), (&second_app, "HEAD")].repeat(10) {
            let request = Request::get("/api/items").method(method).header("customer", customer);
            admitted += u32::from(send(app, 1, request).await.status() == 200);
        }
        println!("  {customer} is admitted {admitted} more");
        admitted
    };
    assert_eq!(admitted("acme").await, 4);

    fs::write(file, LIMITS.replace("4/day", "6/dya"))?;
    until("both nodes reject a slip", async || {
        first.last_error().and(second.last_error()).is_some()
    })
    .await;
    println!("  {}", first.last_error().ok_or("it has just had one")?);
    assert_eq!(admitted("acme").await, 0);

    fs::write(file, LIMITS.replace("4/day", "6/day"))?;
    until("both nodes load 6/day", async || first.last_error().or(second.last_error()).is_none())
        .await;
    assert_eq!((admitted("acme").await, admitted("zenith").await), (2, 6));

    println!("acme gets 15/day for three seconds, through the first node");
    api.set_temporary_quota_for("acme", Rate::per_day(15), Duration::from_secs(3)).await?;
    let [(key, status)] = &seen_by_second.special_keys().await?[..] else {
        panic!("acme alone is special")
    };
    println!("  the second node sees that {key} has used {} of {}", status.used(), status.quota());
    assert_eq!((key.as_str(), status.source(), status.remaining()), (Some("acme"), Source::Key, 9));
    assert_eq!((admitted("acme").await, admitted("zenith").await), (9, 0));

    until("the raise ends by itself", async || {
        api.special_keys().await.is_ok_and(|it| it.is_empty())
    })
    .await;
    let status = seen_by_second.status("acme").await?;
    assert_eq!((status.quota(), status.source()), (Rate::per_day(6).into(), Source::BuiltIn));
    assert_eq!(admitted("acme").await, 0);
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    let folder = env::temp_dir().join(format!("weir-two-nodes-{}", process::id()));
    fs::create_dir(&folder)?;
    let socket = folder.join("redis.sock");
    let mut server = Command::new("redis-server");
    server.args(["--port", "0", "--save", "", "--unixsocket"]).arg(&socket);
    let server = server.stdout(process::Stdio::null()).kill_on_drop(true).spawn();
    let _server =
        server.map_err(|error| format!("this needs redis-server on the PATH: {error}"))?;
    until("Redis is up", async || socket.exists()).await;

    let shown = show(&folder.join("limits.toml"), &format!("unix://{}", socket.display())).await;
    fs::remove_dir_all(folder)?;
    shown
}
