//! `seckill rush`: a crowd against one or more nodes, and a check of the books afterwards.

mod client;
pub mod from_page;
mod report;

use std::time::Instant;

use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};
use tower::BoxError;

use self::{client::Client, report::Report};
use crate::flags::RushFlags;

pub async fn run(
    RushFlags { url: nodes, buyers, at_once, sku }: RushFlags,
) -> Result<(), BoxError> {
    let client = Client::new();
    // Every node has to answer now, so that a mistyped address is not taken for an outage.
    let mut before = client.level(&nodes[0], sku).await?;
    for node in &nodes[1..] {
        before = client.level(node, sku).await?;
    }

    let style = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} buyers, {eta}")?;
    let progress = ProgressBar::new(buyers.into()).with_style(style);
    let (mut report, started) = (Report::default(), Instant::now());
    let mut attempts = stream::iter(new_buyers(buyers).zip(nodes.iter().cycle()))
        .map(|(buyer, node)| tokio::spawn(client.buy(node, sku, buyer)))
        .buffer_unordered(at_once as usize);
    while let Some(attempt) = attempts.next().await {
        report.add(attempt?);
        progress.inc(1);
    }
    progress.finish_and_clear();
    report.print(started.elapsed());

    // A node may have died meanwhile. Any other has the same books.
    let mut after = client.level(&nodes[0], sku).await;
    for node in &nodes[1..] {
        if after.is_err() {
            after = client.level(node, sku).await;
        }
    }
    report.audit(sku, before, after?)
}

/// User IDs that no earlier rush has used.
fn new_buyers(count: u32) -> impl Iterator<Item = String> {
    let rush = fastrand::u32(..);
    (0..count).map(move |number| format!("buyer-{rush:08x}-{number}"))
}
