//! The command, as a real process.

#![cfg(unix)]

#[path = "../../../e2e/tests/support/nginx.rs"]
mod nginx_server;
#[path = "../../../tests/support/redis_server.rs"]
mod redis_server;

mod desk;

mod bad_input;
mod files;
mod formats;
mod nginx;
mod on_call;
mod replay;
mod suggest;
