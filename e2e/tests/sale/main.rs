//! The seckill example, as real processes.

#![cfg(unix)]

#[cfg(target_os = "linux")]
#[path = "../support/nginx.rs"]
mod nginx_server;
#[path = "../../../tests/support/redis_server.rs"]
mod redis_server;
#[path = "../support/waiting.rs"]
mod waiting;

mod client;
mod node;
mod program;

mod admin;
mod buying;
mod compare;
mod flags;
mod nginx;
mod outages;
mod overload;
mod page;
mod rush;
mod stopping;
mod two_nodes;
mod weir;
