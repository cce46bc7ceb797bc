//! Costs in the layer for other requests.

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_weir::{ConcurrencyLimiter, Reason, Refusal};

use crate::{crowds::on_each_backend, support::ms};

struct Mail {
    to: &'static str,
    size: u64,
}

async fn deliver(_: Mail) -> Result<(), BoxError> {
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn the_layer_for_other_requests_charges_what_each_costs() {
    for (backend, limiter) in on_each_backend("100/day") {
        let layer = limiter.layer(|mail: &Mail| mail.to).cost(|mail| mail.size);
        let service = layer.layer(service_fn(deliver));
        for (to, size, expected) in [
            ("alice", 60, None),
            ("alice", 41, Some(Reason::OverQuota)),
            ("alice", 40, None),
            ("alice", 0, None),
            ("bob", 101, Some(Reason::CostTooHigh)),
            ("bob", 100, None),
        ] {
            let error = service.clone().oneshot(Mail { to, size }).await.err();
            let reason = error.map(|error| error.downcast::<Refusal>().unwrap().reason());
            assert_eq!(reason, expected, "{backend}: {size} to {to}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_layer_for_other_requests_waits_for_as_long_as_each_costs() {
    for (backend, limiter) in on_each_backend("100/s") {
        let layer = limiter.layer(|mail: &Mail| mail.to).wait().cost(|mail| mail.size);
        let (service, start) = (layer.layer(service_fn(deliver)), Instant::now());
        let send = async |(arrives, size)| {
            sleep(ms(arrives)).await;
            service.clone().oneshot(Mail { to: "alice", size }).await.unwrap();
            start.elapsed().as_millis()
        };
        let times = join_all([(0, 100), (1, 50), (2, 100), (3, 1)].map(send)).await;
        assert_eq!(times, [0, 500, 1_500, 1_510], "{backend}");
    }
}

#[test]
#[should_panic(expected = "cost")]
fn a_cost_on_the_layer_of_a_concurrency_limiter_is_a_mistake() {
    let _ = ConcurrencyLimiter::new("smtp", 2).layer(|mail: &Mail| mail.to).cost(|mail| mail.size);
}
