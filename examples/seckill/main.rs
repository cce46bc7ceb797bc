//! A flash sale: little stock, a crowd, and no overselling.
//!
//! ```text
//! cargo run --example seckill
//! cargo run --example seckill -- rush --url http://127.0.0.1:3000 --buyers 2000
//! ```
//!
//! Start with `limits.rs`, which holds every limit. The manual is `docs/seckill.md`.

mod admin;
mod answer;
mod buy;
mod buyer;
mod compare;
mod flags;
mod limits;
mod number;
mod overload;
mod page;
mod rush;
mod sale;
mod server;
mod stats;
mod stock;
mod stop;

use std::process::ExitCode;

use clap::Parser;

use crate::flags::{Cli, Command};

/// Each buyer takes a socket, and many systems start a process with only 256 or 1,024.
const OPEN_FILES: u64 = 65_536;

#[tokio::main]
async fn main() -> ExitCode {
    let cli = Cli::parse();
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    if let Err(error) = rlimit::increase_nofile_limit(OPEN_FILES) {
        tracing::warn!(%error, "cannot raise the limit on open files; try `ulimit -n`");
    }
    let result = match cli.command {
        Some(Command::Rush(flags)) => rush::run(flags).await,
        None => server::run(cli.sale).await,
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
