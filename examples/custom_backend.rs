//! A rate backend from the public API alone. It stores a state for each key, and gets every
//! algorithm, waiting, peeking and refunds from the crate.

use std::{
    hash::{BuildHasher, RandomState},
    sync::{Mutex, PoisonError},
    time::Duration,
};

use tower::BoxError;
use tower_weir::{
    Clock, ManualClock, Rate, RateLimiter,
    backend::{Outcome, RateBackend, RateRequest, Reply, State},
};

/// A key's hash, so that a long key takes no more room than a short one, and its state.
type Place = (u64, State);

/// A table that never grows, laid out like a processor's cache: a key belongs to one row of eight
/// places, and a newcomer takes the place that goes idle first.
struct FixedTable {
    rows: Vec<Mutex<[Place; 8]>>,
    /// Secret, so that a client cannot aim at another's row.
    hasher: RandomState,
    clock: Clock,
}

impl FixedTable {
    fn new(rows: usize, clock: Clock) -> Self {
        let rows = (0..rows).map(|_| Mutex::default()).collect();
        Self { rows, hasher: RandomState::new(), clock }
    }
}

impl RateBackend for FixedTable {
    fn decide(&self, request: &RateRequest<'_>) -> Reply<Outcome> {
        let hash = self.hasher.hash_one((request.limiter(), request.key()));
        let row = &self.rows[hash as usize % self.rows.len()];
        let mut row = row.lock().unwrap_or_else(PoisonError::into_inner);
        let now = self.clock.now();
        if let Some((_, state)) = row.iter_mut().find(|(held, _)| *held == hash) {
            return Reply::ready(Ok(request.apply(state, now)));
        }
        let mut state = State::new();
        let outcome = request.apply(&mut state, now);
        // A peek or a refusal leaves the state idle, and then nobody has to make room.
        if state.idle_at() > now
            && let Some(place) = row.iter_mut().min_by_key(|(_, state)| state.idle_at())
        {
            *place = (hash, state);
        }
        // A backend across a network gives `Reply::later`, with `request.detach()` in the future.
        Reply::ready(Ok(outcome))
    }

    fn clock(&self) -> Clock {
        self.clock.clone()
    }

    fn is_local(&self) -> bool {
        true
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    let clock = ManualClock::new();
    let backend = FixedTable::new(128, clock.clone().into());
    let limiter = RateLimiter::builder("api", Rate::per_minute(3)).backend(backend).build();

    limiter.try_acquire_many("alice", 3).await?;
    let turn = limiter.reserve("alice", 1, Duration::from_secs(60)).await?;
    assert_eq!(turn.delay(), Duration::from_secs(20));
    turn.cancel().await;

    // Fifty times as many keys as there are places. Alice owes most, so she keeps hers.
    for stranger in 0..51_200 {
        limiter.try_acquire(stranger).await?;
    }
    let refusal = limiter.try_acquire("alice").await.expect_err("Alice's count is kept");
    println!("after the flood: {refusal}");

    clock.advance(Duration::from_secs(40));
    let remaining = limiter.peek("alice").await?.remaining();
    println!("40 s later, {remaining} remain");
    assert_eq!(remaining, 2);
    Ok(())
}
