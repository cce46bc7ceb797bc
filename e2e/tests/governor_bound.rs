//! governor's table has no bound of its own, so the backend gives it one. Filling it takes seconds.

use tower_weir::{ManualClock, Rate, RateLimiter, governor::GovernorBackend};

#[tokio::test]
async fn past_a_million_live_keys_the_governor_backend_starts_afresh() {
    let backend = GovernorBackend::with_clock(ManualClock::new());
    let limiter = RateLimiter::builder("api", Rate::per_day(1)).backend(backend).build();
    for (keys, is_remembered) in [(0..1_000_000, true), (1_000_000..1_130_000, false)] {
        for key in keys {
            limiter.try_acquire(key).await.unwrap();
        }
        assert_eq!(limiter.try_acquire(0).await.is_err(), is_remembered);
    }
}
