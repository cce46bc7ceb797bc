//! The flags, as a rule of a file. It chooses the requests, and is printed to be pasted.

use serde_json::json;
use tower_weir::config::LimitsFile;

use crate::{arguments::Suggest, report::Failure};

/// A JSON string is one in TOML too.
fn setting(name: &str, values: &[String]) -> Option<String> {
    match values {
        [] => None,
        [only] => Some(format!("{name} = {}", json!(only))),
        several => Some(format!("{name} = {}", json!(several))),
    }
}

/// Those that choose the requests.
pub(super) fn settings(Suggest { paths, methods, key, .. }: &Suggest) -> Vec<String> {
    [setting("path", paths), setting("method", methods), setting("key", key)]
        .into_iter()
        .flatten()
        .collect()
}

pub(super) fn lines(arguments: &Suggest, quotas: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut lines = vec!["[rule.suggested]".into()];
    lines.extend(settings(arguments));
    // Requests with no key are no client, so they are not counted here either.
    lines.extend((arguments.key != ["ip"]).then(|| "missing = \"pass\"".into()));
    lines.extend(quotas);
    if let Some(trusted) = setting("trusted", &arguments.trusted_proxies) {
        lines.extend(["", "[proxies]", "header = \"x-forwarded-for\"", &trusted].map(String::from));
    }
    lines
}

pub(super) fn file(arguments: &Suggest) -> Result<LimitsFile, Failure> {
    let text = lines(arguments, ["quota = '1/s'".into()]).join("\n");
    let without_line =
        |error: String| error.split_once(": ").map_or(error.clone(), |(_, why)| why.into());
    let file = LimitsFile::parse(&text).map_err(|error| without_line(error.to_string()))?;
    if let Some(closure) = file.closures().first() {
        return Err(format!(
            "no log has the key {closure:?}; use ip, header:NAME, query:NAME or another source"
        )
        .into());
    }
    Ok(file)
}
