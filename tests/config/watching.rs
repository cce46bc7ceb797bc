//! A file that is changed as editors and Kubernetes do it. The watcher has a thread, so time is real.

use std::{
    fs, io,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    thread::sleep,
    time::{Duration, Instant},
};

use tower_weir::config::Limits;
use tracing_subscriber::util::SubscriberInitExt;

fn folder(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("watching-{name}"));
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir_all(&folder).unwrap();
    folder
}

fn rule(name: &str) -> String {
    format!("[rule.{name}]\nkey = 'all'\nquota = '1/h'\n")
}

fn until(what: &str, is_so: impl Fn() -> bool) {
    let started = Instant::now();
    while !is_so() {
        assert!(started.elapsed() < Duration::from_secs(30), "gave up waiting until {what}");
        sleep(Duration::from_millis(20));
    }
}

#[test]
fn a_file_is_followed_when_it_is_written_in_place_or_renamed() {
    let path = folder("editors").join("limits.toml");
    fs::write(&path, rule("one")).unwrap();
    let (limits, modified) =
        (Limits::builder().watch(&path).unwrap(), path.metadata().unwrap().modified());
    // The same size and time, as after a quick change or a copy that keeps times.
    fs::write(&path, rule("two")).unwrap();
    fs::File::options().write(true).open(&path).unwrap().set_modified(modified.unwrap()).unwrap();
    until("it has the one written in place", || limits.rule_names() == ["two"]);

    fs::rename(&path, path.with_extension("toml~")).unwrap();
    fs::write(path.with_extension("new"), rule("three")).unwrap();
    fs::rename(path.with_extension("new"), &path).unwrap();
    until("it has the renamed one", || limits.rule_names() == ["three"]);
}

#[test]
fn a_symlink_that_is_swapped_is_followed() {
    let folder = folder("kubernetes");
    let publish = |name: &str| {
        fs::create_dir(folder.join(name)).unwrap();
        fs::write(folder.join(name).join("limits.toml"), rule(name)).unwrap();
        symlink(name, folder.join("..data_tmp")).unwrap();
        fs::rename(folder.join("..data_tmp"), folder.join("..data")).unwrap();
    };
    publish("one");
    symlink("..data/limits.toml", folder.join("limits.toml")).unwrap();
    let limits = Limits::builder().watch(folder.join("limits.toml")).unwrap();
    publish("two");
    fs::remove_dir_all(folder.join("one")).unwrap();
    until("it has the second", || limits.rule_names() == ["two"]);
}

#[derive(Clone, Default)]
struct Lines(Arc<Mutex<String>>);

impl io::Write for Lines {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().push_str(&String::from_utf8_lossy(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_file_that_is_wrong_empty_or_gone_leaves_the_rules_in_force_and_is_logged_once() {
    let (path, lines, _for_other_threads) =
        (folder("faults").join("limits.toml"), Lines::default(), crate::log::Log::start());
    let writer = lines.clone();
    let _logs =
        tracing_subscriber::fmt().with_writer(move || writer.clone()).finish().set_default();
    fs::write(&path, rule("one")).unwrap();
    let limits = Limits::builder().watch(&path).unwrap();
    for (text, reason) in
        [(Some("[rule.two"), "line 1"), (Some(""), "no rule"), (None, "cannot be read")]
    {
        text.map_or_else(|| fs::remove_file(&path), |text| fs::write(&path, text)).unwrap();
        until(reason, || limits.last_error().is_some_and(|it| it.to_string().contains(reason)));
        assert_eq!(limits.rule_names(), ["one"]);
    }
    sleep(Duration::from_millis(1_200));
    fs::write(&path, rule("one")).unwrap();
    until("it is back", || lines.0.lock().unwrap().contains("can be loaded again"));
    let logged = lines.0.lock().unwrap().clone();
    assert_eq!(
        (logged.matches("limits.toml: ").count(), logged.lines().count()),
        (3, 4),
        "{logged}"
    );
}

#[test]
fn a_file_that_is_still_growing_is_not_loaded() {
    let path = folder("growing").join("limits.toml");
    fs::write(&path, rule("old")).unwrap();
    let limits = Limits::builder().watch(&path).unwrap();
    let (mut text, mut longest_pause) = (String::new(), Duration::ZERO);
    for number in 0..150 {
        let since = Instant::now();
        text += &rule(&format!("r{number}"));
        fs::write(&path, &text).unwrap();
        sleep(Duration::from_millis(10));
        longest_pause = longest_pause.max(since.elapsed());
        // On a machine that stalls, the file does stand still.
        assert!(limits.rule_names() == ["old"] || longest_pause > Duration::from_millis(200));
    }
    until("it is whole", || limits.rule_names().len() == 150);
}

#[test]
fn a_layer_keeps_the_watcher_going_and_it_ends_with_the_last() {
    let (path, in_closure) = (folder("ending").join("limits.toml"), Arc::new(()));
    fs::write(&path, rule("one")).unwrap();
    let held = Arc::clone(&in_closure);
    let limits = Limits::builder().key("held", move |_| Some(Arc::strong_count(&held)));
    let layer = limits.watch(&path).unwrap().layer();
    fs::write(&path, rule("two")).unwrap();
    until("the layer has the new rule", || format!("{layer:?}").contains("two"));
    drop(layer);
    until("all is dropped", || Arc::strong_count(&in_closure) == 1);
}
