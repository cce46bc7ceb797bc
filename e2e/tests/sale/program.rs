//! Builds the example and the command, and runs them.

use std::{
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::LazyLock,
};

use serde_json::Value;

use crate::redis_server::wait_until;

/// What `cargo run --example seckill` gives.
pub static PLAIN: LazyLock<PathBuf> = LazyLock::new(|| build("seckill", "--example seckill"));
pub static WITH_REDIS: LazyLock<PathBuf> =
    LazyLock::new(|| build("seckillredis", "--example seckill --features redis"));
pub static WEIR: LazyLock<PathBuf> =
    LazyLock::new(|| build("weir", "--package weir-cli --no-default-features"));

pub fn scratch() -> &'static Path {
    Path::new(env!("CARGO_TARGET_TMPDIR"))
}

/// Cargo puts both builds of the sale in one place, so each is linked elsewhere before the other can start.
fn build(name: &str, arguments: &str) -> PathBuf {
    let lock = File::create(scratch().join("seckill.lock")).unwrap();
    lock.lock().unwrap();
    let built = Command::new(env!("CARGO"))
        .args(["build", "--message-format=json-render-diagnostics"])
        .args(arguments.split(' '))
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
        .output()
        .unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    let messages = serde_json::Deserializer::from_slice(&built.stdout).into_iter::<Value>();
    let executable = messages.filter_map(|it| Some(it.ok()?["executable"].as_str()?.to_owned()));
    let (new, kept) = (scratch().join("seckill.new"), scratch().join(name));
    let _ = fs::remove_file(&new);
    fs::hard_link(executable.last().unwrap(), &new).unwrap();
    fs::rename(new, &kept).unwrap();
    kept
}

/// A child that is killed when this is dropped.
pub struct Process(pub Child);

pub struct Ended {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Process {
    /// `arguments` are split at spaces, and a `~` stands for a space inside one. The limit on open
    /// files starts as low as on macOS.
    pub fn start(program: &Path, arguments: &str) -> Self {
        let child = Command::new("sh")
            .args(["-c", r#"ulimit -Sn 256 && exec "$0" "$@""#])
            .arg(program)
            .args(arguments.split_whitespace().map(|argument| argument.replace('~', " ")))
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn();
        Self(child.unwrap())
    }

    pub fn signal(&self, name: &str) {
        let sent =
            Command::new("sh").args(["-c", &format!("kill -{name} {}", self.0.id())]).status();
        assert!(sent.unwrap().success());
    }

    pub fn wait(&mut self) -> Ended {
        wait_until("the program ends", || self.0.try_wait().unwrap().is_some());
        let code = self.0.wait().unwrap().code();
        Ended { code, stdout: drain(self.0.stdout.take()), stderr: drain(self.0.stderr.take()) }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn drain(pipe: Option<impl Read>) -> String {
    pipe.map(|pipe| std::io::read_to_string(pipe).unwrap()).unwrap_or_default()
}

pub fn run(arguments: &str) -> Ended {
    Process::start(&PLAIN, arguments).wait()
}

impl Ended {
    /// The number in the row of a rush's table for this outcome.
    pub fn buyers(&self, outcome: &str) -> u64 {
        let row = self.stdout.lines().find(|line| line.contains(&format!("%  {outcome}")));
        row.map_or(0, |row| row.split_whitespace().next().unwrap().parse().unwrap())
    }

    #[track_caller]
    pub fn assert_success(&self) {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
    }

    #[track_caller]
    pub fn assert_failure_naming(&self, parts: &[&str]) {
        assert!(matches!(self.code, Some(1 | 2)), "ended with {:?}: {}", self.code, self.stderr);
        for part in parts {
            assert!(self.stderr.contains(part), "no {part:?} in: {}", self.stderr);
        }
    }
}
