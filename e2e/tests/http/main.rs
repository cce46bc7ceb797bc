//! The layers in a real server, with real clients and nginx. Clients connect from several loopback
//! addresses.

#![cfg(target_os = "linux")]

#[path = "../../../tests/support/log.rs"]
mod log;
#[path = "../support/nginx.rs"]
mod nginx_server;
#[path = "../../../tests/support/redis_server.rs"]
mod redis_server;
#[path = "../support/waiting.rs"]
mod waiting;

mod downloads;
mod hang_ups;
mod support;
mod unix_socket;
mod uploads;
mod websockets;
