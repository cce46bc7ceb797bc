use crate::{
    desk::{Desk, assert_says},
    on_call::LIMITS,
    redis_server::{RedisServer, free_port},
};

#[test]
fn a_wrong_flag_or_file_is_one_line() {
    let desk = Desk::with_limits(LIMITS);
    for (arguments, why) in [
        ("chek limits.toml", "check"),
        ("check limits.toml --jsno", "--json"),
        ("check missing.toml", "missing.toml"),
        ("replay limits.toml", "LOGS"),
        ("replay limits.toml missing.log", "missing.log"),
        ("replay access.log limits.toml", "before the logs"),
        ("suggest stdin ./stdin", "twice"),
        ("replay limits.toml .", "cannot be read"),
        ("explain limits.toml /login POST", "method"),
        ("explain limits.toml GET login", "/login"),
        ("explain limits.toml GET / -H nocolon", "--header"),
        ("status login 192.0.2.1", "--redis"),
    ] {
        assert_says(&desk.complaint(arguments), &[why]);
    }
}

#[test]
fn a_wrong_order_is_one_line_and_changes_nothing() {
    let (redis, desk) = (RedisServer::start(), Desk::with_limits(LIMITS));
    for (order, why) in [
        ("status logn 192.0.2.1", "login"),
        ("block local 192.0.2.1 --for 1h", "not shared"),
        ("block login 192.0.2 --for 1h", "192.0.2"),
        ("block login --for 1h", "ip"),
        ("block login 192.0.2.1", "--for"),
        ("block login 192.0.2.1 --for 5", "unit"),
        ("block login 192.0.2.1 --for 101d", "100 days"),
        ("block api red --for 1h", "query:id"),
        ("block api red seven --for 1h", "seven"),
        ("block user --encoded (a --for 1h", "(a"),
        ("block export --for 1h", "slots"),
        ("set login", "quota"),
        ("set login 192.0.2.1", "192.0.2.1"),
        ("set login 5/day --for 1h", "ip"),
        ("set export 5/day", "slots"),
        ("set login 192.0.2.1 10/s burst=20", "in quotes"),
        ("set api 9/day --plan pro", "in the file"),
        ("status login 192.0.2.1 --plan pro", "no plans"),
        ("block login --encoded 192.0.2.1 --for 1h", "ip=192.0.2.1"),
        ("status api red 7 --plan gold", "pro"),
        ("status login 192.0.2.1 --file missing.toml", "missing.toml"),
    ] {
        assert_says(&desk.complaint(&format!("{order} --redis {}", redis.url())), &[why]);
    }
    assert_eq!(redis.cli(&["DBSIZE"]), "0");
}

#[test]
fn no_error_shows_a_password() {
    let (redis, desk) = (RedisServer::start(), Desk::with_limits(LIMITS));
    redis.cli(&["CONFIG", "SET", "requirepass", "right"]);
    let (live, dead) = (format!("127.0.0.1:{}", redis.port), format!("127.0.0.1:{}", free_port()));
    assert_eq!(desk.json(&format!("status export --redis redis://:right@{live}"))["limit"], 2);
    for arguments in [
        format!("status export --redis redis://:hunter2@{live}"),
        format!("list --redis redis://:hunter2@{dead}"),
        format!("status export --redis http://:hunter2@{dead}"),
        format!("status export --redis redis://:hunter2@{dead}x"),
        format!("status export --redsi=redis://:hunter2@{dead}"),
        format!("status redis://:hunter2@{dead} --redis redis://{dead}"),
        format!("block user redis://:hunter2@{dead} --for 1h --redis redis://:right@{live}"),
        format!("list --redis redis://{dead}/?password=a@hunter2"),
        format!("check limits.toml redis://:hunter2@{dead}"),
        format!("check redis://me:hunter2@{dead}"),
    ] {
        let complaint = desk.complaint(&arguments);
        assert!(!complaint.contains("hunter2"), "{complaint}");
    }
    assert_says(&desk.complaint(&format!("list --redis redis://:hunter2@{dead}")), &[&dead]);
    let status = desk.text(&format!("status export --prefix shop --redis redis://:right@{live}/3"));
    assert!(status.ends_with(&format!("(Redis at {live}/3, under the prefix shop)\n")), "{status}");
    let help = desk
        .command("status --help")
        .env("WEIR_REDIS", format!("redis://:hunter2@{dead}"))
        .output()
        .unwrap();
    assert!(help.status.success() && !String::from_utf8_lossy(&help.stdout).contains("hunter2"));
}
