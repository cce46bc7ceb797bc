//! The command line.

use std::time::Duration;

use clap::{
    Args, Parser, Subcommand,
    builder::{PossibleValuesParser, TypedValueParser},
    value_parser,
};
use http::Uri;
use tower_weir::{OnFailure, Quota};

use crate::number::whole_number;
use crate::stock::{MAX_STOCK, product};

/// A flash sale: little stock, a crowd, and no overselling
#[derive(Parser)]
#[command(name = "seckill", args_conflicts_with_subcommands = true)]
#[command(mut_args = values_may_be_negative, after_help = QUOTA_HELP)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub sale: SaleFlags,
}

const QUOTA_HELP: &str =
    "A QUOTA is text such as 20/s, \"6/min burst=1\", \"10/s queue=5\" or \"100/min sliding\".";

#[derive(Subcommand)]
pub enum Command {
    /// Send a crowd to a running sale, and check that nothing is oversold
    #[command(mut_args = values_may_be_negative)]
    Rush(RushFlags),
}

#[derive(Args)]
pub struct SaleFlags {
    /// Where to listen; port 0 picks a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:3000")]
    pub listen: String,

    /// Share product limits, checkout slots, stock and orders with other nodes
    #[arg(long, value_name = "URL")]
    pub redis: Option<String>,

    /// A single server for stock and orders, where --redis is a cluster or Sentinel
    #[arg(long, value_name = "URL", requires = "redis")]
    pub stock_redis: Option<String>,

    /// Stock of each product; a node that joins a sale does not restock it
    #[arg(long, value_name = "N", default_value = "100")]
    #[arg(value_parser = |text: &str| whole_number(text, MAX_STOCK))]
    pub stock: u64,

    /// For each client address, on this node
    #[arg(long, value_name = "QUOTA", default_value = "1000/s")]
    pub ip_limit: Quota,

    /// For each user, on this node
    #[arg(long, value_name = "QUOTA", default_value = "6/min burst=1")]
    pub user_limit: Quota,

    /// For each product, over all nodes
    #[arg(long, value_name = "QUOTA", default_value = "20/s")]
    pub sku_limit: Quota,

    /// How many buyers may be in checkout at once, over all nodes; "adaptive" finds out, in one process
    #[arg(long, value_name = "N", default_value = "10", value_parser = slots)]
    pub checkout_slots: Slots,

    /// How long a buyer waits for a slot [default: 2000, or briefly if they are adaptive]
    #[arg(long, value_name = "N")]
    checkout_wait_ms: Option<u64>,

    /// How long the simulated payment takes, inside the slot
    #[arg(long, value_name = "N", default_value = "50")]
    pub checkout_ms: u64,

    /// What the shared limits do while Redis is down
    #[arg(long, value_name = "POLICY", default_value = "local", value_parser = failure_policy())]
    pub on_failure: OnFailure,

    /// Believe the X-Forwarded-For of this network; may be repeated
    #[arg(long, value_name = "CIDR")]
    pub trusted_proxy: Vec<String>,

    /// Turns the admin routes on, for requests with "Authorization: Bearer TOKEN"
    #[arg(long, value_name = "TOKEN")]
    pub admin_token: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Slots {
    Fixed(usize),
    Adaptive,
}

impl SaleFlags {
    /// `None` leaves it to an adaptive limit.
    pub fn checkout_wait(&self) -> Option<Duration> {
        let usual = (self.checkout_slots != Slots::Adaptive).then_some(2_000);
        self.checkout_wait_ms.or(usual).map(Duration::from_millis)
    }
}

#[derive(Args)]
pub struct RushFlags {
    /// A node of the sale; may be repeated, and the buyers are split between them
    #[arg(long, required = true, value_parser = node_url)]
    pub url: Vec<String>,

    /// How many buyers try once each, up to 1,000,000
    #[arg(long, value_name = "N", default_value = "2000")]
    #[arg(value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub buyers: u32,

    /// How many of them are on their way at once, up to 10,000
    #[arg(long, value_name = "N", default_value = "2000")]
    #[arg(value_parser = value_parser!(u32).range(1..=10_000))]
    pub at_once: u32,

    /// The product that they want
    #[arg(long, default_value = "1", value_parser = product)]
    pub sku: u64,
}

/// Makes `--stock -1` a wrong value of `--stock`, not an unknown flag.
fn values_may_be_negative(arg: clap::Arg) -> clap::Arg {
    let is_quota = arg.get_id().as_str().ends_with("_limit");
    arg.allow_negative_numbers(true).allow_hyphen_values(is_quota)
}

fn slots(text: &str) -> Result<Slots, &'static str> {
    match text.trim() {
        word if word.eq_ignore_ascii_case("adaptive") => Ok(Slots::Adaptive),
        number => number.parse().map(Slots::Fixed).map_err(|_| "use a whole number, or adaptive"),
    }
}

fn failure_policy() -> impl TypedValueParser<Value = OnFailure> {
    PossibleValuesParser::new(["local", "allow", "refuse"]).map(|policy| match policy.as_str() {
        "allow" => OnFailure::Allow,
        "refuse" => OnFailure::Refuse,
        _ => OnFailure::Local,
    })
}

fn node_url(text: &str) -> Result<String, &'static str> {
    match text.parse::<Uri>() {
        Ok(url) if url.scheme_str() == Some("http") && !text.contains(['?', '#']) => {
            Ok(text.trim_end_matches('/').to_owned())
        }
        _ => Err("use a plain HTTP address, such as http://127.0.0.1:3000"),
    }
}
