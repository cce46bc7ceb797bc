//! The command line.

use std::{net::IpAddr, path::PathBuf, time::Duration};

use clap::{Args, Parser, Subcommand};
use tower_weir::Quota;

/// Checks a file of limits, tries it on access logs, and looks after its rules in Redis.
#[derive(Parser)]
#[command(name = "weir", version)]
pub struct Arguments {
    #[command(subcommand)]
    pub verb: Verb,

    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum Verb {
    /// Check a file of limits, and list its rules and the closures that it needs
    Check {
        /// Such as limits.toml
        file: PathBuf,
    },
    /// Show which rules apply to a request, and why the others do not
    Explain(Explain),
    /// Show whom a file's rules would have refused in access logs
    Replay {
        /// Such as limits.toml
        file: PathBuf,
        /// Of nginx, Apache or Caddy, plain or gzipped; - is standard input
        #[arg(required = true)]
        logs: Vec<PathBuf>,
    },
    /// Find the least quotas that would have let the clients in access logs through
    Suggest(Suggest),
    #[command(flatten)]
    Operate(Order),
}

#[derive(Args)]
pub struct Explain {
    /// Such as limits.toml
    pub file: PathBuf,
    /// Such as POST
    pub method: String,
    /// Such as /login or /search?q=weir
    pub path: String,
    /// The client's address
    #[arg(long, value_name = "ADDRESS")]
    pub from: Option<IpAddr>,
    /// A header of the request; it may be repeated
    #[arg(long = "header", short = 'H', value_name = "NAME: VALUE")]
    pub headers: Vec<String>,
}

#[derive(Args)]
pub struct Suggest {
    /// Of nginx, Apache or Caddy, plain or gzipped; - is standard input
    #[arg(required = true)]
    pub logs: Vec<PathBuf>,
    /// Only requests for this path, as a rule writes it; it may be repeated
    #[arg(long = "path", value_name = "PATH")]
    pub paths: Vec<String>,
    /// Only requests with this method; it may be repeated
    #[arg(long = "method", value_name = "METHOD")]
    pub methods: Vec<String>,
    /// What tells clients apart, as a rule writes it; it may be repeated
    #[arg(long = "key", default_value = "ip", value_name = "SOURCE")]
    pub key: Vec<String>,
    /// Believe the X-Forwarded-For of this address or network; it may be repeated
    #[arg(long = "trusted-proxy", value_name = "NETWORK")]
    pub trusted_proxies: Vec<String>,
}

#[derive(Subcommand)]
pub enum Order {
    /// Show a key's quota or limit and what it has used, or with no key, the rule's
    Status(Target),
    /// Set a quota or a number of slots for a key, or with no key, for the whole rule
    #[command(
        override_usage = "weir set [OPTIONS] --redis <URL> <RULE> [KEY]... <QUOTA>",
        after_help = "QUOTA is as in the file, such as 100/min or '5/min sliding', or a number of slots."
    )]
    Set {
        #[command(flatten)]
        target: Target,
        /// End it after this time, such as 24h; it needs a key
        #[arg(long = "for", value_name = "TIME", value_parser = time)]
        lasts: Option<Duration>,
    },
    /// Remove what was set for a key, or with no key, for the whole rule
    Clear(Target),
    /// Refuse a key for a while
    Block {
        #[command(flatten)]
        target: Target,
        /// Such as 30min or 24h
        #[arg(long = "for", value_name = "TIME", value_parser = time)]
        lasts: Duration,
    },
    /// Lift a key's block and lockout
    Unblock(Target),
    /// Forget what a key has used
    Reset(Target),
    /// List the keys that are blocked or have a quota or limit of their own
    List {
        #[command(flatten)]
        service: Service,
        /// Every shared rule unless given
        rule: Option<String>,
    },
}

#[derive(Args)]
pub struct Service {
    /// The service's Redis
    #[arg(long, env = "WEIR_REDIS", hide_env_values = true, value_name = "URL")]
    pub redis: String,
    /// The service's file of limits
    #[arg(long, default_value = "limits.toml")]
    pub file: PathBuf,
    /// The prefix of its keys in Redis
    #[arg(long, default_value = "weir")]
    pub prefix: String,
}

#[derive(Args)]
pub struct Target {
    #[command(flatten)]
    pub service: Service,
    /// The name of a rule with shared = true
    pub rule: String,
    /// As you would type it, with a value for each source of the rule's key
    #[arg(value_name = "KEY", allow_negative_numbers = true)]
    pub values: Vec<String>,
    /// The key is in the form that Redis has, such as ip=192.0.2.1 or sha256=…
    #[arg(long)]
    pub encoded: bool,
    /// The key's plan, which Redis does not know
    #[arg(long)]
    pub plan: Option<String>,
}

fn time(text: &str) -> Result<Duration, &'static str> {
    // As in a quota, `M` is minutes and not months.
    let time = humantime::parse_duration(&text.to_ascii_lowercase()).ok();
    time.filter(|time| !time.is_zero() && *time <= Quota::MAX_PERIOD)
        .ok_or("use a time above zero and up to 100 days, with its unit, such as 90s, 30min or 24h")
}
