//! Any text is a file whose rules print as themselves, or an error on one line. Any path that is accepted
//! matches what axum's router does.
#![no_main]

use std::convert::Infallible;

use http::{Request, Response};
use tower::{Layer, Service, service_fn};
use tower_weir::{
    LocalBackend,
    config::{Limits, LimitsFile},
};

fn check_file(text: &str) {
    match LimitsFile::parse(text) {
        Ok(file) => {
            // Text that needs escapes prints with Rust's, not TOML's.
            let printed =
                file.rules().iter().map(ToString::to_string).filter(|it| !it.contains('\\'));
            for rule in printed.filter(|it| !it.contains("by = \"ip\"")) {
                let again = LimitsFile::parse(&format!("rule.r = {{ {rule}, }}")).or_else(|_| {
                    LimitsFile::parse(&format!("rule.r = {{ {rule}, shared = false }}"))
                });
                assert_eq!(again.expect(&rule).rules()[0].to_string(), rule);
            }
        }
        Err(error) => {
            let error = error.to_string();
            assert!(error.starts_with("line ") && !error.contains(char::is_control), "{error}");
        }
    }
}

fn check_path(pattern: &str, path: &str) -> Option<()> {
    let file = format!("[rule.r]\npath = '{pattern}'\nkey = 'all'\nquota = '1/s'");
    let is_literal = !pattern.contains('\'') && pattern.trim() == pattern;
    let builder = Limits::builder().local(LocalBackend::builder().max_keys(1));
    let limits = builder.parse(&file).ok().filter(|_| is_literal)?;
    let (request, mut router) = (Request::get(path).body(()).ok()?, matchit::Router::new());
    router.insert(pattern, ()).ok()?;
    let is_routed = router.at(request.uri().path()).is_ok();
    let service = service_fn(async |_| Ok::<_, Infallible>(Response::new(())));
    drop(limits.layer().layer(service).call(request));
    assert_eq!(limits.unmatched().is_empty(), is_routed);
    Some(())
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    check_file(text);
    check_file(&format!("[rule.r]\npath = '/{{id}}'\nquota = '1/s'\n{text}"));
    text.split_once(' ').and_then(|(pattern, path)| check_path(pattern, path));
});
