//! The `weir` command on a made-up log, beside awk counting the requests of each address.

use std::{
    env,
    fs::{self, File},
    io::{BufWriter, Write},
    path::Path,
    process::{self, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use tower_weir_benches::table::{Series, Target, interleave, row};

const MILLION: u64 = 1_000_000;

const LIMITS: &str = r#"
rule.all = { key = "ip", quota = "60/min" }
rule.login = { path = "/login", method = "POST", key = "ip", quota = "5/min sliding" }
rule.item = { path = "/api/items/{id}", key = "param:id", quota = "10/min" }
"#;

const AGENT: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0";

/// 200 requests a second from 10,000 addresses, of which a few send much. Lines are up to 2 s out of order.
fn write_log(to: impl Write, lines: u64, is_json: bool) {
    let (mut to, mut random) = (BufWriter::new(to), fastrand::Rng::with_seed(1));
    for line in 0..lines {
        let (millis, client) =
            (line * 5 + random.u64(..2_000), (random.f64().powi(3) * 10_000.0) as u32);
        let client = format!("10.0.{}.{}", client / 256, client % 256);
        let request = match random.u8(..10) {
            0 => "POST /login HTTP/1.1".into(),
            1..5 => format!("GET /api/items/{} HTTP/1.1", random.u32(..1_000)),
            _ => format!("GET /search?q={} HTTP/1.1", random.u32(..)),
        };
        let time = format!(
            "01/Jan/2026:{:02}:{:02}:{:02} +0000",
            millis / 3_600_000,
            millis / 60_000 % 60,
            millis / 1_000 % 60
        );
        let written = match is_json {
            true => writeln!(
                to,
                r#"{{"time_local":"{time}","remote_addr":"{client}","request":"{request}","status":200,"http_user_agent":"{AGENT}"}}"#
            ),
            false => writeln!(
                to,
                r#"{client} - - [{time}] "{request}" 200 512 "https://shop.example/" "{AGENT}""#
            ),
        };
        written.expect("the log can be written");
    }
}

fn million_lines_a_second(program: &Path, arguments: &[&str], folder: &Path) -> f64 {
    let started = Instant::now();
    let status =
        Command::new(program).args(arguments).current_dir(folder).stdout(Stdio::null()).status();
    assert!(status.expect("it runs").success());
    1.0 / started.elapsed().as_secs_f64()
}

fn most_memory(weir: &Path, arguments: &[&str], folder: &Path, lines: u64) -> Series {
    let mut command = Command::new(weir);
    command
        .args(arguments)
        .arg("-")
        .current_dir(folder)
        .stdin(Stdio::piped())
        .stdout(Stdio::null());
    let mut child = command.spawn().expect("it runs");
    let (status, input) =
        (format!("/proc/{}/status", child.id()), child.stdin.take().expect("a pipe"));
    let peak = || {
        let status = fs::read_to_string(&status).ok()?;
        status.lines().find_map(|line| {
            line.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse::<f64>().ok()
        })
    };
    write_log(&input, lines, false);
    let mut most = peak().expect("this needs Linux");
    drop(input);
    while let Some(later) = peak() {
        most = later;
        thread::sleep(Duration::from_millis(1));
    }
    assert!(child.wait().expect("it ends").success());
    Series(vec![most / 1024.0])
}

pub fn run() {
    let weir = env::current_exe().expect("this program's path").with_file_name("weir");
    assert!(weir.exists(), "{} is missing; scripts/bench builds it", weir.display());
    let folder = env::temp_dir().join(format!("weir-replay-{}", process::id()));
    fs::create_dir_all(&folder).expect("a folder");
    fs::write(folder.join("limits.toml"), LIMITS).expect("a file");
    for (name, is_json) in [("access.log", false), ("access.json", true)] {
        write_log(File::create(folder.join(name)).expect("a file"), MILLION, is_json);
    }

    let tally = "END { for (it in seen) print it, seen[it] }";
    let (plain, json) = (
        format!("{{ seen[$1]++ }} {tally}"),
        format!("BEGIN {{ FS = \"\\\"\" }} {{ seen[$8]++ }} {tally}"),
    );
    for (work, verb, log, script, target) in [
        (
            "`weir replay`, three rules",
            &["replay", "limits.toml"][..],
            "access.log",
            &plain,
            Target::OursAtLeast(1.0),
        ),
        (
            "`weir replay`, JSON lines",
            &["replay", "limits.toml"],
            "access.json",
            &json,
            Target::OursAtLeast(1.0),
        ),
        ("`weir suggest`", &["suggest"], "access.log", &plain, Target::OursAtLeast(1.0)),
    ] {
        let mut ours = || million_lines_a_second(&weir, &[verb, &[log]].concat(), &folder);
        let mut awk = || million_lines_a_second(Path::new("awk"), &[script, log], &folder);
        let [ours, awk] = interleave(7, [&mut ours, &mut awk]);
        row(work, "M lines/s", &ours, "awk", &awk, target);
    }
    for verb in [&["replay", "limits.toml"][..], &["suggest"]] {
        let [short, long] =
            [MILLION, 10 * MILLION].map(|lines| most_memory(&weir, verb, &folder, lines));
        let work = format!("`weir {}`, most memory for ten million lines", verb[0]);
        row(&work, "MiB", &long, "ours, for a million", &short, Target::AtMost(1.5));
    }
    fs::remove_dir_all(folder).expect("it can be removed");
}
