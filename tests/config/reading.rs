//! Files as people write and save them.

use std::{fs, path::Path};

use tower_weir::{
    ErrorKind,
    config::{Limits, LimitsFile},
};

const CLEAN: &str = r#"quota_headers = "draft8"

[proxies]
header = "x-forwarded-for"
trusted = ["10.0.0.0/8"]

[exempt] # for the café
path = "/health"

[rule.login]
path = "/login"
method = "POST"
key = "ip"
quota = "5/min sliding"
lockout = ["5min", "1h"]
dry_run = true

[rule.api]
path = "/api/{*rest}"
except = "/api/export"
address = "192.0.2.0/24"
key = ["account", "header:x-app as number"]
missing = "refuse"
quota = "100/min"
by = "plan"
quotas = { pro = "1000/min", team = "500/min" }
shared = true
on_failure = "allow"
fetch_ahead = true

[rule.export]
key = "all"
slots = 2
wait = "2s"
"#;

fn read(name: &str, bytes: &[u8]) -> Result<String, String> {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.toml"));
    fs::write(&path, bytes).unwrap();
    LimitsFile::read(path).map(|file| format!("{file:?}")).map_err(|error| error.to_string())
}

#[test]
fn a_file_is_listed_with_no_closures_and_no_redis_and_each_rule_prints_all_that_it_says() {
    let file = LimitsFile::parse(CLEAN).unwrap();
    assert_eq!(file.closures(), ["account", "plan"]);
    let listed = file.rules().iter().map(|it| (it.name(), it.quota().is_some(), it.is_shared()));
    assert_eq!(
        Vec::from_iter(listed),
        [("login", true, false), ("api", true, true), ("export", false, false)]
    );
    for (rule, written) in file.rules().iter().zip(CLEAN.split("[rule.").skip(1)) {
        let settings = Vec::from_iter(written.trim().lines().skip(1)).join(", ");
        let settings = settings.replace("pro", "\"pro\"").replace("team", "\"team\"");
        assert_eq!(rule.to_string(), settings);
    }
}

#[test]
fn a_file_as_it_is_really_saved_or_typed_gives_the_clean_ones_result() {
    let utf16 = |unit: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{CLEAN}").encode_utf16().flat_map(unit).collect()
    };
    let with = |from, to| CLEAN.replace(from, to).into_bytes();
    let variants: [Vec<u8>; _] = [
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")).into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        CLEAN.chars().map(|latin1| latin1 as u8).collect(),
        CLEAN.trim_end().into(),
        with("\n", " \t\n\n  "),
        with("\"", "'"),
        with("\"POST\"", "[\" post \"]"),
        with("dry_run = true", "Dry-Run = \"TRUE\""),
        with("slots = 2", "slots = \"2\""),
        with("\"2s\"", "\"2 seconds\""),
        with("\"100/min\"", "\"100 per minute\""),
        with("\"refuse\"", "\"Refuse\""),
        with("\"draft8\"", "\"Draft-8\""),
        with("x-forwarded-for", "X-Forwarded-For"),
        with(
            "quotas = { pro = \"1000/min\", team = \"500/min\" }",
            "quotas.team = \"500/min\"\nquotas.pro = \"1k/min\"",
        ),
    ];
    let clean = read("clean", CLEAN.as_bytes()).unwrap();
    for variant in variants {
        assert_eq!(read("variant", &variant).as_ref(), Ok(&clean), "{}", variant.escape_ascii());
    }
}

#[test]
fn a_mistake_is_an_error_with_its_line_and_the_fix() {
    for (from, to, line, fix) in [
        ("\"/login\"", "\"/users/:id\"", 11, "write {id}"),
        ("\"/login\"", "\"login\"", 11, "start with a slash"),
        ("\"/login\"", "\"/api/*\"", 11, "{*rest}"),
        ("\"/login\"", "\"/login?x=1\"", 11, "leave the query out"),
        ("\"/login\"", "\"/a, /b\"", 11, "[\"/a\", \"/b\"]"),
        ("\"/login\"", "\"/{id}.json\"", 11, "end its segment"),
        ("\"/login\"", "\"/{*rest}/x\"", 11, "has to be its end"),
        ("\"/login\"", "\"/{id\"", 11, "{name}"),
        ("\"/login\"", "[]", 11, "an empty list"),
        ("\"/login\"", "[\n\"/a\",\n7]", 13, "cannot be 7"),
        ("\"/login\"", "“/login”", 11, "straight quotes"),
        ("\"/login\"", "/login", 11, "with its quotes"),
        ("\"/login\"", "\"/caf\u{fffd}\"", 11, "UTF-8"),
        ("\"POST\"", "\"PSOT\"", 12, "GET, HEAD, POST"),
        ("method =", "method:", 12, "equals sign"),
        ("method =", "method\u{a0}=", 12, "no-break space"),
        (
            "method =",
            "methods =",
            12,
            "unknown setting \"methods\" in the rule \"login\"; use path,",
        ),
        ("method =", "// method =", 12, "comment with #"),
        ("method =", "Path =", 12, "given twice"),
        ("method =", "path =", 12, "once"),
        ("method =", "quota_headers =", 12, "above the file's first table"),
        ("key = \"ip\"\n", "", 10, "lacks a `key`"),
        ("\"ip\"", "\"heder:x\"", 13, "header:NAME"),
        ("\"ip\"", "\"header\"", 13, "header:id"),
        ("\"ip\"", "\"ip as number\"", 13, "never a number"),
        ("\"ip\"", "\"ip, bearer\"", 13, "a list"),
        ("\"ip\"", "[\"ip\", \"all\"]", 13, "leave it out"),
        ("\"ip\"", "\"param:id\"", 13, "the path /login lacks the parameter"),
        ("\"5/min sliding\"", "5", 14, "\"100/min\""),
        ("\"5/min sliding\"", "\"5/mni\"", 14, "use ms, s, min"),
        ("\"5/min sliding\"", "\"5/s, 9/h\"", 14, "a rule of its own"),
        ("quota = \"5/min sliding\"\n", "", 10, "lacks a limit"),
        ("[\"5min\", \"1h\"]", "[\"1h\", \"5min\"]", 15, "the first time and the longest"),
        ("[\"5min\", \"1h\"]", "300", 15, "with its unit"),
        ("dry_run = true", "dry_run = \"yes\"", 16, "true or false"),
        ("dry_run = true", "slots = 1", 16, "not both"),
        ("dry_run = true", "on_failure = \"allow\"", 16, "add shared = true"),
        ("[rule.api]", "[rule.login]", 18, "once"),
        ("[rule.api]", "[rules.api]", 18, "use rule, exempt"),
        ("[rule.api]", "[[rule.api]]", 18, "[rule.NAME]"),
        ("[rule.api]", "[rule.\"é\"]", 18, "ASCII"),
        ("\"/api/export\"", "\"/api/{*all}\"", 20, "takes all of the path"),
        ("192.0.2.0/24", "192.0.2.7/24", 21, "write 192.0.2.7 or 192.0.2.0/24"),
        ("\"/login\"", "\"/{id:[0-9]+}\"", 11, "write {name}"),
        ("\"/login\"", "\"/a,/b\"", 11, "several paths"),
        ("dry_run = true", "burst = 5", 16, "in the quota"),
        ("dry_run = true", "enabled = false", 16, "use dry_run"),
        ("[rule.api]", "[rule.api.v1]", 18, "[rule.\"api.v1\"]"),
        ("team =", "v1.0 =", 26, "needs quotes"),
        ("192.0.2.0/24", "192.0.2.*", 21, "10.0.0.0/8"),
        ("\"refuse\"", "\"deny\"", 23, "\"share\" or \"pass\" or \"refuse\""),
        ("by = \"plan\"\n", "", 25, "needs a `by`"),
        ("\"plan\"", "\"ip\"", 26, "is not an address"),
        ("\"500/min\"", "500", 26, "`team` cannot be 500"),
        ("slots = 2", "slots = -1", 33, "a whole number"),
        ("slots = 2", "slots = \"adaptive\"\nshared = true", 34, "one process"),
        ("slots = 2", "slots = 2\nlockout = \"1s\"", 34, "with a `quota`"),
        ("\"2s\"", "\"2\"", 34, "with its unit"),
        ("\"2s\"", "\"2 secnds\"", 34, "use ms, s, min"),
        ("\"2s\"", "\"1 30s\"", 34, "with its unit"),
        ("\"draft8\"", "\"draft9\"", 1, "\"draft12\""),
        ("trusted = [\"10.0.0.0/8\"]", "", 3, "hops = 1"),
        ("trusted = [\"10.0.0.0/8\"]", "hops = 0", 5, "1 or more"),
        ("path = \"/health\"", "method = \"GET\"", 8, "use path, address"),
        (CLEAN, "", 1, "no rule"),
        (CLEAN, "# all gone\n[exempt]\n", 1, "no rule"),
    ] {
        assert!(CLEAN.contains(from), "{from}");
        let error = LimitsFile::parse(&CLEAN.replacen(from, to, 1)).unwrap_err();
        let text = error.to_string();
        assert!(text.starts_with(&format!("line {line}: ")) && text.contains(fix), "{to}: {text}");
        assert!(
            error.kind() == ErrorKind::InvalidConfig && !text.contains(char::is_control),
            "{text}"
        );
    }
}

#[test]
fn what_the_program_lacks_is_an_error_with_its_line() {
    let error =
        |builder: tower_weir::config::LimitsBuilder| builder.parse(CLEAN).unwrap_err().to_string();
    let with =
        |name| Limits::builder().key("account", |req| req.bearer()).key(name, |req| req.host());
    assert!(
        error(with("tier"))
            .starts_with("line 25: the key \"plan\" is unknown; use account, tier, ip,")
    );
    assert!(error(with("plan")).starts_with("line 27: `shared` needs Redis"));
    for name in ["ip", "Host", "header", "a b", ""] {
        assert!(error(with(name)).starts_with("no file could name the closure"), "{name}");
    }
}

#[test]
fn a_file_that_is_too_large_deep_or_no_file_is_refused() {
    let rules = |count| {
        String::from_iter((0..count).map(|at| format!("rule.{at} = {{ key = 'ip', slots = 1 }}\n")))
    };
    assert_eq!(LimitsFile::parse(&rules(10_000)).unwrap().rules().len(), 10_000);
    let error = |text: &str| read("large", text.as_bytes()).unwrap_err();
    assert!(
        error(&rules(10_001)).ends_with("large.toml: line 10001: a file has 10000 rules at most")
    );
    assert!(error(&format!("{CLEAN}#{}", "x".repeat(4 << 20))).contains("over 4 MiB"));
    for deep in [format!("a = {}", "[".repeat(1 << 20)), format!("{}a = 1", "a.".repeat(1 << 16))] {
        let error = error(&deep);
        assert!(error.contains("line 1: ") && error.len() < 500, "{error}");
    }
    for (path, reason) in [("/", "not a regular file"), ("/no/such/file", "cannot be read")] {
        let error = Limits::builder().watch(path).unwrap_err().to_string();
        assert!(error.starts_with(path) && error.contains(reason), "{error}");
    }
}

#[test]
fn the_manuals_files_are_valid_and_its_table_has_every_setting() {
    let guide = include_str!("../../docs/limits-file.md");
    for page in [guide, include_str!("../../docs/migrating.md")] {
        let (_, block) = page.split_once("```toml\n").unwrap();
        LimitsFile::parse(block.split_once("```").unwrap().0).unwrap();
    }
    let error = LimitsFile::parse("rule.a.unknown = 1").unwrap_err().to_string();
    let cells =
        Vec::from_iter(guide.lines().filter_map(|line| line.strip_prefix('|')?.split('|').next()));
    for setting in error.split_once("; use ").unwrap().1.split(", ") {
        assert!(cells.iter().any(|cell| cell.contains(&format!("`{setting}`"))), "{setting}");
    }
}

#[test]
fn a_key_is_typed_as_its_rule_reads_it() {
    let key = |source: &str, values: &[&str]| {
        let file = LimitsFile::parse(&format!("[rule.r]\nkey = {source}\nslots = 1")).unwrap();
        file.rules()[0].key_for(values).map_or_else(|error| error.to_string(), |key| key.encode())
    };
    for (source, values, expected) in [
        ("'ip'", &["192.0.2.1"][..], "ip=192.0.2.1"),
        ("'ip'", &["2001:db8::7"], "ip=2001:db8::/64"),
        ("'ip'", &["ip=2001:db8::/64"], "ip=2001:db8::/64"),
        ("'bearer'", &["192.0.2.1"], "192.0.2.1"),
        ("['host', 'query:a as number']", &["Shop.Example.", "+07"], "(shop.example,7)"),
        ("'all'", &[], "=shared"),
        (
            "'host'",
            &[""],
            "the rule \"r\" counts by \"host\", and \"\" is empty, which counts as no key",
        ),
        ("'ip'", &["alice"], "the rule \"r\" counts by \"ip\", and \"alice\" is not an address"),
        ("'ip'", &[], "the rule \"r\" counts by \"ip\", so its key takes 1 value(s), not 0"),
        (
            "'all'",
            &["alice"],
            "the rule \"r\" counts by \"all\", so its key takes 0 value(s), not 1",
        ),
    ] {
        assert_eq!(key(source, values), expected);
    }
}
