//! Paces an outgoing client: two calls a second and two at a time, for each host. Time is paused,
//! so the waits take none.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, sleep_until};
use tower::{BoxError, ServiceBuilder, ServiceExt};
use tower_weir::{ConcurrencyLimiter, Rate, RateLimiter, Refusal};

const SECOND: Duration = Duration::from_secs(1);

/// The request may be of any type.
struct Fetch {
    host: &'static str,
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() -> Result<(), BoxError> {
    let connections = ConcurrencyLimiter::new("connections", 2);
    let pace = RateLimiter::new("pace", Rate::per_second(2).burst(1));
    let start = Instant::now();
    let client = ServiceBuilder::new()
        // The slot comes first, or calls that have had their turn pile up behind a stalled host.
        .layer(connections.layer(|fetch: &Fetch| fetch.host).wait())
        .layer(pace.layer(|fetch: &Fetch| fetch.host).wait_up_to(30 * SECOND))
        // Stands for the real client, and for hosts that answer nothing in the first 10 s.
        .service_fn(async |_: Fetch| {
            let sent_at = start.elapsed();
            sleep_until(start + 10 * SECOND).await;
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
    let four_to = |host| join_all([host; 4].map(fetch));
    // As after a 429 with a `Retry-After`.
    let blocks = async {
        sleep(5 * SECOND).await;
        pace.block("b.example", 15 * SECOND).await?;
        pace.block("c.example", 60 * SECOND).await
    };
    let (a, b, c, blocked) =
        tokio::join!(four_to("a.example"), four_to("b.example"), four_to("c.example"), blocks);
    blocked?;
    assert_eq!(a, ["sent at 0ns", "sent at 500ms", "sent at 10s", "sent at 10.5s"]);
    assert_eq!(b, ["sent at 0ns", "sent at 500ms", "sent at 20s", "sent at 20.5s"]);
    assert_eq!(c, ["sent at 0ns", "sent at 500ms", "refused by pace", "refused by pace"]);
    Ok(())
}
