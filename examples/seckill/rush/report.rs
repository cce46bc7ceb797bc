//! What a rush prints, and whether the books add up.

use std::{collections::BTreeMap, time::Duration};

use http::StatusCode;
use tower::BoxError;

use super::client::{Level, Reply};

#[derive(Default)]
pub struct Report {
    outcomes: BTreeMap<String, u32>,
    latencies: Vec<Duration>,
    confirmed: i64,
}

impl Report {
    pub fn add(&mut self, attempt: Result<Reply, String>) {
        let outcome = match attempt {
            Ok(Reply { status, code, latency }) => {
                self.latencies.push(latency);
                self.confirmed += i64::from(status == StatusCode::CREATED);
                format!("{} {code}", status.as_str())
            }
            Err(reason) => format!("no answer: {reason}"),
        };
        *self.outcomes.entry(outcome).or_default() += 1;
    }

    pub fn print(&mut self, took: Duration) {
        let (buyers, seconds) = (self.outcomes.values().sum::<u32>(), took.as_secs_f64());
        println!("{buyers} buyers in {seconds:.2} s, {:.0} a second", f64::from(buyers) / seconds);
        println!("\n{:>8}  {:>6}  outcome", "buyers", "share");
        for (outcome, &count) in &self.outcomes {
            let share = 100.0 * f64::from(count) / f64::from(buyers);
            println!("{count:>8}  {share:>5.1}%  {outcome}");
        }
        if !self.latencies.is_empty() {
            self.latencies.sort_unstable();
            print!("\nlatency:");
            for (name, percent) in [("p50", 50), ("p90", 90), ("p99", 99), ("max", 100)] {
                let latency = self.latencies[(self.latencies.len() * percent).div_ceil(100) - 1];
                print!("  {name} {:.1} ms", latency.as_secs_f64() * 1000.0);
            }
            println!();
        }
    }

    /// The books may hold more orders than were confirmed: an answer can be lost, or somebody else
    /// may have bought. They may never hold fewer.
    pub fn audit(&self, sku: u64, before: Level, after: Level) -> Result<(), BoxError> {
        let (confirmed, booked) = (self.confirmed, after.sold.saturating_sub(before.sold));
        println!(
            "\nproduct {sku}: stock {} before and {} after, {booked} orders booked, {confirmed} \
             answered 201",
            before.stock, after.stock
        );
        let orders = confirmed.max(booked);
        if orders > before.stock || after.stock < 0 {
            return Err(format!("oversold: {orders} orders on a stock of {}", before.stock).into());
        }
        if confirmed > booked {
            return Err(format!("orders lost: {confirmed} answered 201, {booked} booked").into());
        }
        if self.latencies.is_empty() {
            return Err("no buyer got an answer".into());
        }
        println!("nothing was oversold");
        Ok(())
    }
}
