//! Times tower-weir and its peers. Arguments pick the groups to run; with none it runs them all.
//! `overload` includes `overload-wrk`. `profile WORK SIDE` is for one side of one row of `instructions`.
//! `redis-ahead` runs only as the sole argument, since `scripts/bench` gives it another Redis.

mod busy_server;
mod contest;
mod decisions;
mod file;
mod instructions;
mod layers;
mod listing;
mod overload;
mod redis;
#[path = "../../../../tests/support/redis_server.rs"]
mod redis_server;
mod replay;
mod server;
mod set_ups;
mod waiting;
mod wrk;

use std::process::ExitCode;

const GROUPS: [(&str, fn()); 13] = [
    ("decisions", decisions::rates),
    ("set-ups", set_ups::run),
    ("layers", layers::run),
    ("file", file::run),
    ("instructions", instructions::run),
    ("waiting", waiting::run),
    ("pause", decisions::longest),
    ("redis", redis::run),
    ("listing", listing::run),
    ("replay", replay::run),
    ("server", server::run),
    ("overload", overload::run),
    ("overload-wrk", busy_server::run),
];

fn main() -> ExitCode {
    let chosen: Vec<String> = std::env::args().skip(1).collect();
    match &chosen[..] {
        [verb, work, side] if verb == "profile" => return instructions::profile(work, side),
        [verb, work, side] if verb == instructions::ALONE => {
            return instructions::alone(work, side);
        }
        [verb] if verb == listing::ALONE => {
            listing::alone();
            return ExitCode::SUCCESS;
        }
        [group] if group == redis::ahead::GROUP => return redis::ahead::run(),
        [verb, side] if verb == redis::ahead::made_up::ALONE => {
            return redis::ahead::made_up::alone(side);
        }
        _ => {}
    }
    let known: Vec<_> = GROUPS.iter().map(|(name, _)| *name).chain([redis::ahead::GROUP]).collect();
    if let Some(unknown) = chosen.iter().find(|name| !known.contains(&name.as_str())) {
        eprintln!("unknown group {unknown:?}; use {known:?}");
        return ExitCode::FAILURE;
    }
    tower_weir_benches::table::head();
    for (name, run) in GROUPS {
        let is_chosen = |chosen: &String| chosen == name || format!("{chosen}-wrk") == name;
        if chosen.is_empty() || chosen.iter().any(is_chosen) {
            run();
        }
    }
    ExitCode::SUCCESS
}
