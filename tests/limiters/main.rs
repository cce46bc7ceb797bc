//! The limiters and their quotas in one process, with no HTTP.

mod algorithms;
mod arithmetic;
mod blocks;
mod changes;
mod concurrency;
mod eviction;
mod key_text;
mod keys;
mod levels;
mod lines;
mod logs;
mod most_refused;
mod quota_text;
mod reservations;
mod set_up;
mod states;
mod support;
mod waiting;
