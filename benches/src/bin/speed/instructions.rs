//! The instructions that an operation takes, as callgrind counts them. Unlike a time, the count is
//! the same on a busy machine. It leaves out what cache misses and atomic operations cost,
//! and moves by a few because our clock asks the system more often in a slow process.
//!
//! Each side runs in a process of its own, which is this program again.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{self, Command, ExitCode},
    thread,
};

use tower_weir_benches::table::{Series, Target, row};

use crate::{
    contest::{Contest, Length, operations},
    layers, overload, set_ups,
};

/// The argument that leads to [`alone`].
pub const ALONE: &str = "alone";

fn layer_contests() -> Vec<Contest> {
    layers::contests().into_iter().chain(overload::contests()).collect()
}

pub fn run() {
    let count = |work: &str, side: &str| {
        let file = beside_this_program(&format!("callgrind.{}.{side}.out", process::id()));
        let each = count(work, side, &file).expect("the side ran");
        fs::remove_file(file).expect("callgrind wrote it");
        each
    };
    let layered = layer_contests();
    let bare = count(&layered[0].work, "bare");
    for (contests, bare) in [(set_ups::contests(), 0.0), (layered, bare)] {
        for Contest { work, peer, .. } in contests {
            // At the same time, since neither can change the other's count.
            let both = thread::scope(|scope| {
                let theirs = scope.spawn(|| count(&work, "peer"));
                [count(&work, "ours"), theirs.join().expect("the thread ran")]
            });
            let [ours, theirs] = both.map(|each| Series(vec![each - bare]));
            row(&work, "instructions", &ours, peer, &theirs, Target::None);
        }
    }
}

/// Lists one side's instructions by function. A layer's include those of the bare service.
pub fn profile(work: &str, side: &str) -> ExitCode {
    let file = beside_this_program("callgrind.out");
    let Some(each) = count(work, side, &file) else { return ExitCode::FAILURE };
    let listing = Command::new("callgrind_annotate").arg("--auto=no").arg(&file).status();
    assert!(listing.expect("callgrind_annotate is on the PATH").success());
    println!("{each:.1} instructions for each operation; the profile is {}", file.display());
    ExitCode::SUCCESS
}

/// Runs one side, and prints how many operations were on the clock.
pub fn alone(work: &str, side: &str) -> ExitCode {
    let mut contests = set_ups::contests();
    contests.extend(layer_contests());
    let Some(index) = contests.iter().position(|contest| contest.work == work) else {
        eprintln!("unknown work {work:?}; use one of these:");
        contests.iter().for_each(|contest| eprintln!("  {}", contest.work));
        return ExitCode::FAILURE;
    };
    let set_up = match side {
        "ours" => contests.swap_remove(index).ours,
        "peer" => contests.swap_remove(index).theirs,
        "bare" => layers::bare(),
        _ => {
            eprintln!("unknown side {side:?}; use ours, peer or bare");
            return ExitCode::FAILURE;
        }
    };
    set_up(Length::ForCounting)();
    println!("{}", operations());
    ExitCode::SUCCESS
}

/// Instructions for each operation. `None` if the side failed, which has then said why.
fn count(work: &str, side: &str, file: &Path) -> Option<f64> {
    let output = Command::new("valgrind")
        .args(["--quiet", "--tool=callgrind", "--toggle-collect=*::on_the_clock"])
        .arg(format!("--callgrind-out-file={}", file.display()))
        .arg(this_program())
        .args([ALONE, work, side])
        .stderr(process::Stdio::inherit())
        .output()
        .expect("valgrind is on the PATH");
    if !output.status.success() {
        return None;
    }
    let number = |text: &str| text.trim().parse::<f64>().expect("a number");
    let profile = fs::read_to_string(file).expect("callgrind wrote it");
    let total = number(profile.lines().find_map(|it| it.strip_prefix("totals:")).expect("a total"));
    assert!(total > 0.0, "callgrind did not find `on_the_clock`; are the symbols stripped?");
    Some(total / number(&String::from_utf8_lossy(&output.stdout)))
}

fn this_program() -> PathBuf {
    env::current_exe().expect("this program has a path")
}

fn beside_this_program(name: &str) -> PathBuf {
    this_program().with_file_name(name)
}
