use http::{HeaderName, HeaderValue};
use serde_json::{Map, json};
use tower_weir::{
    Head, MissingKey,
    config::{FileRule, LimitsFile},
};

use crate::{
    arguments::Explain,
    report::{Failure, Report},
    request,
};

pub fn run(arguments: &Explain) -> Result<Report, Failure> {
    let file = LimitsFile::read(&arguments.file)?;
    let (finder, mut request) = (file.finder()?, request_of(arguments, &file)?);
    let (mut applying, mut others, mut rules) = (Vec::new(), Vec::new(), Map::new());
    for (position, rule) in file.rules().iter().enumerate() {
        let name = rule.name();
        if let Some(why) = finder.why_not(position, &request) {
            let hint = if why.contains("addresses") && arguments.from.is_none() {
                "; give --from"
            } else {
                ""
            };
            others.push(format!("  {name}: {why}{hint}"));
            rules.insert(name.into(), json!({ "applies": false, "why": why }));
            continue;
        }
        let (key, plan) =
            (finder.key(position, &mut request), finder.plan_quota(position, &mut request));
        applying.push(format!("  {name}: {rule}"));
        applying.push(match &key {
            Some(_) if rule.key_for(&[]).is_ok() => "    all requests share one count".into(),
            Some(key) => format!("    its key is {key}"),
            None => format!("    {}", without_key(rule, &file)),
        });
        applying.extend(plan.map(|quota| format!("    its plan has {quota}")));
        let (key, quota) =
            (key.map(|it| it.encode()), plan.or(rule.quota()).map(|it| it.to_string()));
        rules.insert(name.into(), json!({ "applies": true, "key": key, "quota": quota }));
    }
    let is_met = !applying.is_empty();
    let mut lines = vec![if is_met { "These apply:" } else { "No rule applies:" }.to_owned()];
    lines.append(&mut applying);
    lines.extend((is_met && !others.is_empty()).then(|| "These do not:".into()));
    lines.append(&mut others);
    Ok(Report { lines, json: json!({ "rules": rules }) })
}

fn request_of(arguments: &Explain, file: &LimitsFile) -> Result<Head, Failure> {
    let Explain { method, path, from, headers, .. } = arguments;
    let mut parts = request::blank();
    let wrong_method =
        |_| format!("invalid method {method:?}; use one such as GET, before the path");
    parts.method = method.to_ascii_uppercase().parse().map_err(wrong_method)?;
    let uri = path.parse().ok().filter(|_| path.starts_with('/') || path.contains("://"));
    parts.uri = uri.ok_or_else(|| format!("invalid path {path:?}; use one such as /login"))?;
    for header in headers {
        let read = |(name, value): (&str, &str)| {
            name.trim().parse::<HeaderName>().ok().zip(value.trim().parse::<HeaderValue>().ok())
        };
        let read = header.split_once(':').and_then(read);
        let (name, value) =
            read.ok_or("a --header cannot be read; write it as \"X-Api-Key: abc\"")?;
        parts.headers.append(name, value);
    }
    request::set_client(&mut parts, *from, file.forwarded_header());
    Ok(parts.into())
}

fn without_key(rule: &FileRule, file: &LimitsFile) -> String {
    let sources = rule.key_sources();
    if let Some(closure) =
        file.closures().into_iter().find(|it| sources.iter().any(|own| own == it))
    {
        return format!("its key depends on the service's closure {closure}");
    } else if sources.iter().any(|source| source == "ip") && sources.len() == 1 {
        return "its key is the client's address; give --from".into();
    }
    let outcome = match rule.missing() {
        MissingKey::Pass => "passes uncounted",
        MissingKey::Refuse => "is refused",
        _ => "shares one count with all such requests",
    };
    format!("this request lacks the key, so it {outcome}")
}
