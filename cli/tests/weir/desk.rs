//! A folder in which the command runs.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{self, Command, Stdio},
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use serde_json::Value;

/// 2026-01-01 00:00:00 UTC, in milliseconds.
const NEW_YEAR: u64 = 1_767_225_600_000;

pub const ONE_A_MINUTE: &str = "[rule.r]\nkey = 'ip'\nquota = '1/min'";

pub struct Desk(PathBuf);

impl Desk {
    pub fn with_limits(limits: &str) -> Self {
        static DESKS: AtomicU32 = AtomicU32::new(0);
        let name = format!("desk-{}-{}", process::id(), DESKS.fetch_add(1, Relaxed));
        let desk = Self(Path::new(env!("CARGO_TARGET_TMPDIR")).join(name));
        fs::create_dir_all(&desk.0).unwrap();
        desk.put("limits.toml", limits);
        desk.put("stdin", "");
        desk
    }

    pub fn put(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.0.join(name), content).unwrap();
    }

    /// `arguments` are split at spaces, and a `~` stands for a space inside one. Its input is the file `stdin`.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_weir"));
        command.args(arguments.split_whitespace().map(|it| it.replace('~', " ")));
        command.stdin(Stdio::from(fs::File::open(self.0.join("stdin")).unwrap()));
        command.current_dir(&self.0).env_remove("WEIR_REDIS");
        command
    }

    #[track_caller]
    pub fn text(&self, arguments: &str) -> String {
        let output = self.command(arguments).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stderr), "", "{arguments}");
        assert!(output.status.success());
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{arguments} --json"))).unwrap()
    }

    /// It fails with one line, and prints nothing else.
    #[track_caller]
    pub fn complaint(&self, arguments: &str) -> String {
        let output = self.command(arguments).output().unwrap();
        let complaint = String::from_utf8(output.stderr).unwrap();
        assert!(matches!(output.status.code(), Some(1 | 2)), "{arguments}: {complaint}");
        assert!(
            output.stdout.is_empty() && complaint.lines().count() == 1,
            "{arguments}: {complaint}"
        );
        complaint
    }

    #[track_caller]
    pub fn replay(&self, log: impl AsRef<[u8]>) -> Value {
        self.put("access.log", log);
        self.json("replay limits.toml access.log")
    }
}

impl Drop for Desk {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

/// A line of nginx with `$msec`, so many `millis` into a day. `request` is a method and a path.
pub fn line(millis: u64, client: &str, request: &str) -> String {
    let (hour, minute, second) = (millis / 3_600_000, millis / 60_000 % 60, millis / 1_000 % 60);
    let (time, unix) =
        (format!("01/Jan/2026:{hour:02}:{minute:02}:{second:02} +0000"), NEW_YEAR + millis);
    format!(
        "{client} - - [{time}] \"{request} HTTP/1.1\" 200 2 \"-\" \"curl\" {}.{:03}\n",
        unix / 1_000,
        unix % 1_000
    )
}

/// Matched and refused.
#[track_caller]
pub fn tally(report: &Value, rule: &str) -> (u64, u64) {
    let count =
        |name: &str| report["rules"][rule][name].as_u64().unwrap_or_else(|| panic!("{report:#}"));
    (count("matched"), count("refused"))
}

#[track_caller]
pub fn assert_says(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}
