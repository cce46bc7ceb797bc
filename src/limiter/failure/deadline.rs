//! The deadline on each backend call.

use std::{pin::Pin, time::Duration};

use tokio::time::{Instant, timeout, timeout_at};

use crate::error::Error;

/// A timer on an idle runtime is no later than this.
const TIMER_SLACK: Duration = Duration::from_millis(5);

/// How often a call may have to go through the run queue, waiting for earlier batches included.
const TRIPS_PER_CALL: u32 = 32;
const MAX_EXTRA_DEADLINES: u32 = 3;

/// Under a flood, a reply can sit in this process's run queue for longer than the deadline. To take
/// that for an outage would lift a shared limit just when it matters. The timer's wake-up stands in
/// the same queue, so how late it comes tells how much more time the call needs.
pub(in crate::limiter) async fn within<T>(
    started: Instant,
    deadline: Duration,
    mut call: Pin<&mut impl Future<Output = Result<T, Error>>>,
) -> Result<T, Error> {
    if let Ok(result) = timeout_at(started + deadline, call.as_mut()).await {
        return result;
    }
    let lag = started.elapsed().saturating_sub(deadline);
    let grace =
        lag.saturating_mul(TRIPS_PER_CALL).min(deadline.saturating_mul(MAX_EXTRA_DEADLINES));
    if lag > TIMER_SLACK
        && let Ok(result) = timeout(grace, call).await
    {
        return result;
    }
    Err(Error::unavailable(format!("no answer within {deadline:?}")))
}
