//! The command line.

use std::net::TcpListener;

use crate::program::{Process, WITH_REDIS, run};

#[test]
fn help_lists_every_flag_and_the_rush() {
    let help = run("--help");
    help.assert_success();
    let expected = "rush --listen --redis --stock --ip-limit --user-limit --sku-limit \
        --checkout-slots --checkout-wait-ms --checkout-ms --on-failure --trusted-proxy --admin-token";
    for word in expected.split_whitespace() {
        assert!(help.stdout.contains(word), "{word}");
    }
}

#[test]
fn a_wrong_flag_or_value_stops_the_program_and_is_named() {
    for (flag, value, part_at_fault) in [
        ("--stok", "5", "--stok"),
        ("--stock", "-1", "-1"),
        ("--stock", "1000000001", "1000000000"),
        ("--sku-limit", "10/mnth", "mnth"),
        ("--ip-limit", "-1/s", "-1"),
        ("--user-limit", "10r/s~burst=5", "nginx"),
        ("--checkout-slots", "many", "many"),
        ("--on-failure", "panic", "local, allow, refuse"),
        ("--trusted-proxy", "127.0.0.0/33", "127.0.0.0/33"),
        ("--admin-token", "two~words", "no spaces"),
    ] {
        let ended = run(&format!("--listen 127.0.0.1:0 {flag} {value}"));
        ended.assert_failure_naming(&[flag, part_at_fault]);
        assert_eq!(ended.stdout, "");
    }
    run("--listen 127.0.0.1:0 --checkout-slots adaptive --redis redis://127.0.0.1:1")
        .assert_failure_naming(&["--checkout-slots", "one process"]);
    run("--listen 3000").assert_failure_naming(&["--listen", "3000"]);
    run("--listen 127.0.0.1:0 --admin-token=").assert_failure_naming(&["--admin-token"]);
}

#[test]
fn a_busy_port_is_reported_with_the_flag_that_changes_it() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    run(&format!("--listen {address}")).assert_failure_naming(&[&address, "in use", "--listen"]);
}

#[test]
fn a_build_without_redis_says_how_to_get_one() {
    run("--listen 127.0.0.1:0 --redis redis://127.0.0.1:1")
        .assert_failure_naming(&["--features redis"]);
}

#[test]
fn a_redis_url_that_cannot_be_used_is_refused_without_its_password() {
    for (url, reason) in [
        ("redis://:hunter2@127.0.0.1:port", "--redis"),
        ("http://:hunter2@127.0.0.1:1", "--redis"),
        ("redis+cluster://:hunter2@127.0.0.1:1", "single server"),
        ("redis+sentinel://:hunter2@127.0.0.1:1/weir", "single server"),
    ] {
        let ended =
            Process::start(&WITH_REDIS, &format!("--listen 127.0.0.1:0 --redis {url}")).wait();
        ended.assert_failure_naming(&["--redis", reason]);
        assert!(!ended.stderr.contains("hunter2"), "{}", ended.stderr);
    }
}
