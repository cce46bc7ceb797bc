//! The usual `limit_req` set-ups of nginx, as layers and as a file. Time is paused, so the waits
//! take none.

mod support;

use axum::{
    Router,
    http::Request,
    response::{Html, IntoResponse},
    routing::get,
};
use futures_util::future::join_all;
use support::send;
use tokio::time::Instant;
use tower_weir::{Error, Head, Key, MissingKey, Quota, RateLimitLayer, Rule, config::Limits};

const BUSY: &str = "<h1>We are busy</h1><p>Please try again in a moment.";

/// Each zone is a rule, and the location that uses it is the rule's path.
const ZONES: &str = r#"
[rule.sku]
path = "/sku"
key = "query:sku_id"        # $arg_sku_id
missing = "pass"
quota = "nginx rate=6r/m"

[rule.server]
path = "/server"
key = "all"                 # $server_name
quota = "nginx rate=10r/s"

[rule.queue]
path = "/queue"
key = "ip"                  # $binary_remote_addr
quota = "nginx rate=10r/m burst=5"

[rule.nodelay]
path = "/nodelay"
key = "ip"
quota = "nginx rate=10r/m burst=5 nodelay"
"#;

/// `limit_req_zone KEY zone=z:10m rate=…;` with `limit_req zone=z …;` and
/// `error_page 503 =200 /busy.html;`
fn limit_req(settings: &str, key: fn(&mut Head) -> Option<Key>) -> Result<Router, Error> {
    let quota: Quota = format!("nginx {settings}").parse()?;
    // nginx does not count a request whose key is empty.
    let rule = Rule::new(quota, key).on_missing_key(MissingKey::Pass);
    let layer = RateLimitLayer::all([rule]).on_refusal(|_, _| Html(BUSY).into_response());
    Ok(Router::new().route("/", get(async || "in stock")).layer(layer))
}

/// A client's number, a URL and a header.
type Visit = (u8, &'static str, Option<(&'static str, &'static str)>);

/// Sends the visits at once, and checks the seconds until each is served, or that it is "busy".
async fn show(title: &str, app: Router, visits: &[Visit], expected: &str) {
    let start = Instant::now();
    let visit = async |&(client, url, header): &Visit| {
        let request = header.iter().fold(Request::get(url), |to, (k, v)| to.header(*k, *v));
        let response = send(&app, client, request).await;
        assert_eq!(response.status(), 200);
        if response.body() == BUSY {
            "busy".into()
        } else {
            format!("{}s", start.elapsed().as_secs())
        }
    };
    let outcomes = join_all(visits.iter().map(visit)).await.join(" ");
    println!("{title:<34}{outcomes}");
    assert_eq!(outcomes, expected);
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() -> Result<(), Error> {
    // 6r/m is one request every ten seconds, so a second one at once is refused.
    let app = limit_req("rate=6r/m", |req| req.query("sku_id"))?;
    let visits = ["/?sku_id=1", "/?sku_id=1", "/?sku_id=2"].map(|url| (1, url, None));
    show("6r/m by $arg_sku_id", app.clone(), &visits, "0s busy 0s").await;
    show("6r/m with no key", app, &[(1, "/", None); 3], "0s 0s 0s").await;

    // With `underscores_in_headers on`, $http_user_id reads both spellings.
    let app =
        limit_req("rate=6r/m", |req| req.header("user-id").or_else(|| req.header("user_id")))?;
    let visits = [("USER-ID", "7"), ("USER_ID", "7"), ("USER_ID", "8")].map(|h| (1, "/", Some(h)));
    show("6r/m by $http_user_id", app, &visits, "0s busy 0s").await;

    let app = limit_req("rate=6r/m", |req| req.client_ip())?;
    let visits = [1, 1, 2].map(|client| (client, "/", None));
    show("6r/m by $binary_remote_addr", app, &visits, "0s busy 0s").await;

    // 10r/s is one request every 100 ms, whoever sends it.
    let app = limit_req("rate=10r/s", |_| Some(Key::SHARED))?;
    for title in ["10r/s by $server_name", "the same, 100 ms later"] {
        show(title, app.clone(), &[1, 2, 3].map(|client| (client, "/", None)), "0s busy busy")
            .await;
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }

    for (settings, expected) in [
        ("rate=10r/m", "0s busy busy busy busy busy busy busy"),
        ("rate=10r/m burst=5", "0s 6s 12s 18s 24s 30s busy busy"),
        ("rate=10r/m burst=5 nodelay", "0s 0s 0s 0s 0s 0s busy busy"),
    ] {
        let app = limit_req(settings, |req| req.client_ip())?;
        show(settings, app, &[(1, "/", None); 8], expected).await;
    }

    let limits = Limits::builder().on_refusal(|_, _| Html(BUSY).into_response()).parse(ZONES)?;
    let app = Router::new().fallback(async || "in stock").layer(limits.layer());
    for (url, expected) in [
        ("/sku?sku_id=1", "0s busy busy busy busy busy busy busy"),
        ("/sku", "0s 0s 0s 0s 0s 0s 0s 0s"),
        ("/server", "0s busy busy busy busy busy busy busy"),
        ("/queue", "0s 6s 12s 18s 24s 30s busy busy"),
        ("/nodelay", "0s 0s 0s 0s 0s 0s busy busy"),
    ] {
        show(&format!("from the file, {url}"), app.clone(), &[(1, url, None); 8], expected).await;
    }
    Ok(())
}
