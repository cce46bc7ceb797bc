//! Replays the recorded decisions of nginx, Guava and Redisson: those in `tests/traces`, or in the
//! folder that the variable `TRACES` names.

#[cfg(feature = "redis")]
#[path = "support/redis_server.rs"]
mod redis_server;

use std::{
    env, fs,
    path::{Path, PathBuf},
    time::Duration,
};

use tower_weir::{LocalBackend, ManualClock, Quota, Rate, RateLimiter, backend::RateBackend};

fn folder() -> PathBuf {
    let ours = || Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/traces");
    env::var_os("TRACES").map_or_else(ours, PathBuf::from)
}

fn number(text: &str) -> Result<u64, String> {
    text.parse().map_err(|_| format!("{text:?} is not a number"))
}

fn micros(text: &str) -> Result<Duration, String> {
    number(text).map(Duration::from_micros)
}

fn quota(words: &[&str]) -> Result<Quota, String> {
    match words {
        ["nginx", ..] => words.join(" ").parse().map_err(|error| format!("{error}")),
        ["guava-bursty", count] => Ok(Rate::per_second(number(count)?).pay_later()),
        ["guava-warm-up", count, period] => {
            Ok(Rate::per_second(number(count)?).warm_up(micros(period)?))
        }
        ["sliding-log", count, period] => {
            Ok(Rate::new(number(count)?, micros(period)?).sliding_window())
        }
        _ => Err("unknown limit".into()),
    }
}

struct Replay<B> {
    name: String,
    backend: B,
    clock: ManualClock,
    start: Duration,
    limiters: Vec<RateLimiter>,
    tolerance: Duration,
    decisions: usize,
}

impl<B: RateBackend + Clone> Replay<B> {
    async fn line(&mut self, line: &str) -> Result<(), String> {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [] => {}
            [first, ..] if first.starts_with('#') => {}
            ["limit", ref words @ ..] => {
                let name = format!("{}-{}", self.name, self.limiters.len());
                let limiter = RateLimiter::builder(name, quota(words)?)
                    .backend(self.backend.clone())
                    .on_failure(tower_weir::OnFailure::Refuse)
                    .deadline(Duration::from_secs(30));
                self.limiters.push(limiter.build());
            }
            ["tolerance", tolerance] => self.tolerance = micros(tolerance)?,
            [time, keys, cost, longest_wait, outcome] => {
                self.clock.set(self.start + micros(time)?);
                let longest_wait =
                    if longest_wait == "-" { Duration::MAX } else { micros(longest_wait)? };
                let recorded = if outcome == "refused" { None } else { Some(micros(outcome)?) };
                self.decide(keys, number(cost)?, longest_wait, recorded).await?;
            }
            _ => return Err("unknown line".into()),
        }
        Ok(())
    }

    async fn decide(
        &mut self,
        keys: &str,
        cost: u64,
        longest_wait: Duration,
        recorded: Option<Duration>,
    ) -> Result<(), String> {
        if keys.split(',').count() != self.limiters.len() {
            return Err(format!("expected one key for each of {} limits", self.limiters.len()));
        }
        let keyed = self.limiters.iter().zip(keys.split(',')).filter(|(_, key)| *key != "-");
        let decided = RateLimiter::reserve_all(keyed, cost, longest_wait).await;
        self.decisions += 1;
        match (&decided, recorded) {
            (Ok(turn), Some(wait)) if turn.delay().abs_diff(wait) <= self.tolerance => Ok(()),
            (Err(refusal), None) if refusal.reason() != tower_weir::Reason::Unavailable => Ok(()),
            _ => Err(format!("we decided {decided:?}")),
        }
    }
}

/// Gives the number of decisions, or the first fault with its file and line.
async fn replay<B>(folder: &Path, backend: impl Fn(ManualClock) -> B) -> Result<usize, String>
where
    B: RateBackend + Clone,
{
    let entries = fs::read_dir(folder).map_err(|error| format!("{}: {error}", folder.display()))?;
    let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    files.retain(|file| file.is_file() && file.file_name().is_some_and(|name| name != "README.md"));
    files.sort();
    if files.is_empty() {
        return Err(format!("{}: no traces", folder.display()));
    }
    let mut decisions = 0;
    for (index, file) in files.iter().enumerate() {
        let clock = ManualClock::new();
        let mut replay = Replay {
            name: format!("trace-{index}"),
            backend: backend(clock.clone()),
            start: clock.now(),
            clock,
            limiters: Vec::new(),
            tolerance: Duration::ZERO,
            decisions: 0,
        };
        let text =
            fs::read_to_string(file).map_err(|error| format!("{}: {error}", file.display()))?;
        for (line, number) in text.lines().zip(1..) {
            let located = |fault| format!("{}:{number}: {line:?}: {fault}", file.display());
            replay.line(line).await.map_err(located)?;
        }
        if replay.decisions == 0 {
            return Err(format!("{}: no decisions", file.display()));
        }
        decisions += replay.decisions;
    }
    Ok(decisions)
}

fn local(clock: ManualClock) -> LocalBackend {
    LocalBackend::builder().clock(clock).build()
}

fn report(result: Result<usize, String>) {
    let decisions = result.unwrap_or_else(|fault| panic!("{fault}"));
    println!("{decisions} decisions match");
    assert!(
        env::var_os("TRACES").is_some() || decisions == 2_797,
        "only {decisions} were replayed"
    );
}

#[tokio::test]
async fn every_recorded_decision_matches_in_this_process() {
    report(replay(&folder(), local).await);
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn every_recorded_decision_matches_on_redis() {
    let server = redis_server::RedisServer::start();
    let redis = |clock| {
        tower_weir::redis::RedisBackend::builder(server.url()).clock(clock).build().unwrap()
    };
    report(replay(&folder(), redis).await);
}

#[tokio::test]
async fn the_replay_fails_on_a_difference_an_unknown_line_or_an_empty_folder() {
    let folder =
        Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("traces-{}", std::process::id()));
    fs::create_dir_all(&folder).unwrap();
    assert!(replay(&folder, local).await.unwrap_err().ends_with("no traces"));
    for (second_request, fault) in [
        ("0 a 1 - refused", "we decided Ok"),
        ("0 a 1 - 998000", "we decided Ok"),
        ("0 a 1 0 0", "we decided Err"),
        ("0 a 1", "unknown line"),
    ] {
        let trace =
            format!("limit nginx 1r/s burst=1\ntolerance 1000\n0 a 1 - 0\n{second_request}\n");
        fs::write(folder.join("wrong.trace"), trace).unwrap();
        let message = replay(&folder, local).await.unwrap_err();
        assert!(message.contains("wrong.trace:4:") && message.contains(fault), "{message}");
    }
    fs::remove_dir_all(folder).unwrap();
}
