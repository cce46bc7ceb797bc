//! Paces an outgoing client: two calls a second and one at a time, for each host. Time is paused,
//! so the waits take none.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tower::{BoxError, ServiceBuilder, ServiceExt};
use tower_weir::{ConcurrencyLimiter, Rate, RateLimiter, Refusal};

/// The request may be of any type.
struct Fetch {
    host: &'static str,
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() {
    let pace = RateLimiter::new("pace", Rate::per_second(2).burst(1));
    let connections = ConcurrencyLimiter::new("connections", 1);
    let start = Instant::now();
    let client = ServiceBuilder::new()
        .layer(pace.layer(|fetch: &Fetch| fetch.host).wait_up_to(Duration::from_secs(1)))
        .layer(connections.layer(|fetch: &Fetch| fetch.host).wait())
        // Stands for the real client.
        .service_fn(async |_: Fetch| {
            let sent_at = start.elapsed();
            sleep(Duration::from_millis(80)).await;
            Ok::<_, BoxError>(sent_at)
        });

    let fetch = async |host| {
        let outcome = match client.clone().oneshot(Fetch { host }).await {
            Ok(sent_at) => format!("sent at {sent_at:?}"),
            Err(error) => match error.downcast_ref::<Refusal>() {
                Some(refusal) => format!("refused by {}", refusal.limiter()),
                None => format!("failed: {error}"),
            },
        };
        println!("{host}: {outcome}");
        outcome
    };
    let hosts = ["a.example", "a.example", "a.example", "a.example", "b.example"];
    let outcomes = join_all(hosts.map(fetch)).await;
    assert_eq!(
        outcomes,
        ["sent at 0ns", "sent at 500ms", "sent at 1s", "refused by pace", "sent at 0ns"]
    );
}
