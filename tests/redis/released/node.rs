//! A node that obeys a line at a time. The tests run it in their own process, and
//! `scripts/servers` builds it against the last release as the program `released-node URL`.

use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use tower_weir::{ConcurrencyLimiter, OnFailure, Quota, RateLimiter, Reason, redis::RedisBackend};

const DEADLINE: Duration = Duration::from_secs(30);

/// Takes fields with commas between them, and answers with numbers.
pub async fn obey(backend: &RedisBackend, order: &str) -> Vec<u64> {
    let number = |text: &str| text.parse::<u64>().unwrap();
    let hours = |text: &str| Duration::from_secs(number(text) * 3_600);
    let builder = |name: &str, quota: &str| {
        let builder = RateLimiter::builder(name, quota.parse::<Quota>().unwrap());
        builder.backend(backend.clone()).on_failure(OnFailure::Refuse).deadline(DEADLINE)
    };
    let rate = |name: &str, quota: &str| builder(name, quota).build();
    match order.split(',').collect::<Vec<_>>()[..] {
        ["spend", name, quota, keys, tries] => {
            let limiter = rate(name, quota);
            join_all((0..number(keys)).map(|key| spend(&limiter, key, number(tries)))).await
        }
        ["set", name, quota] => {
            rate(name, quota).set_quota_for(0, quota.parse::<Quota>().unwrap()).await.unwrap();
            Vec::new()
        }
        ["set for all", name, quota] => {
            rate(name, quota).set_quota(quota.parse::<Quota>().unwrap()).await.unwrap();
            Vec::new()
        }
        ["block", name, quota, key, length] => {
            rate(name, quota).block(number(key), hours(length)).await.unwrap();
            Vec::new()
        }
        ["unblock", name, quota, key] => {
            rate(name, quota).unblock(number(key)).await.unwrap();
            Vec::new()
        }
        ["lock out", name, quota, key, length] => {
            let limiter = builder(name, quota).lockout(hours(length), hours(length)).build();
            while limiter.try_acquire(number(key)).await.is_ok() {}
            Vec::new()
        }
        ["hours blocked", name, quota, keys] => {
            let limiter = rate(name, quota);
            join_all((0..number(keys)).map(|key| hours_blocked(&limiter, key))).await
        }
        ["hold", limit, callers, rounds] => {
            let pool = ConcurrencyLimiter::builder("pool", number(limit) as usize)
                .backend(backend.clone())
                .on_failure(OnFailure::Refuse)
                .deadline(DEADLINE)
                .build();
            join_all((0..number(callers)).map(|_| hold(&pool, number(rounds)))).await.concat()
        }
        _ => panic!("no such order: {order}"),
    }
}

/// How many passed.
async fn spend(limiter: &RateLimiter, key: u64, tries: u64) -> u64 {
    let mut passed = 0;
    for _ in 0..tries {
        match limiter.try_acquire(key).await {
            Ok(()) => passed += 1,
            Err(refusal) => assert_eq!(refusal.reason(), Reason::OverQuota),
        }
    }
    passed
}

/// Rounded up, and 0 for a key that passes.
async fn hours_blocked(limiter: &RateLimiter, key: u64) -> u64 {
    let Err(refusal) = limiter.try_acquire(key).await else { return 0 };
    assert_eq!(refusal.reason(), Reason::Blocked);
    refusal.retry_after().unwrap().as_secs().div_ceil(3_600)
}

/// When each stay in a slot began and ended, in microseconds.
async fn hold(pool: &ConcurrencyLimiter, rounds: u64) -> Vec<u64> {
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_micros() as u64;
    let mut times = Vec::new();
    for _ in 0..rounds {
        let _permit = pool.acquire("k").await.unwrap();
        times.push(now());
        tokio::time::sleep(Duration::from_millis(5)).await;
        times.push(now());
    }
    times
}

#[cfg(not(test))]
fn main() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let backend = RedisBackend::new(std::env::args().nth(1).unwrap()).unwrap();
    for order in std::io::stdin().lines() {
        let numbers = runtime.block_on(async {
            let numbers = obey(&backend, &order.unwrap()).await;
            backend.flush().await;
            numbers
        });
        println!("{}", numbers.iter().map(u64::to_string).collect::<Vec<_>>().join(" "));
    }
}
