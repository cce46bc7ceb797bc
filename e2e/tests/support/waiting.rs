//! Waiting for a real server, with an end.

use std::time::Duration;

use tokio::time::{sleep, timeout};

pub const PATIENCE: Duration = Duration::from_secs(60);

pub async fn eventually(what: &str, mut is_done: impl AsyncFnMut() -> bool) {
    let tries = async {
        while !is_done().await {
            sleep(Duration::from_millis(25)).await;
        }
    };
    assert!(timeout(PATIENCE, tries).await.is_ok(), "gave up waiting until {what}");
}
