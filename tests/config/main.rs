//! Limits from a file, in one process.
#![cfg(feature = "config")]

#[path = "../support/log.rs"]
mod log;

mod matching;
mod reading;
mod reloading;
mod rules;
mod support;
mod under_load;
mod watching;
