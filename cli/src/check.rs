use std::path::Path;

use serde_json::{Map, json};
use tower_weir::config::LimitsFile;

use crate::report::{Failure, Report, counted};

pub fn run(path: &Path) -> Result<Report, Failure> {
    let file = LimitsFile::read(path)?;
    let (rules, closures) = (file.rules(), file.closures());
    let mut lines =
        vec![format!("{} is valid, and has {}.", path.display(), counted(rules.len(), "rule"))];
    lines.extend(rules.iter().map(|rule| format!("  {}: {rule}", rule.name())));
    if !closures.is_empty() {
        lines.push(format!("The service has to give these closures: {}", closures.join(", ")));
    }
    let needs_redis = rules.iter().any(|rule| rule.is_shared());
    lines.extend(needs_redis.then(|| "The service needs Redis.".into()));
    let rules =
        Map::from_iter(rules.iter().map(|rule| (rule.name().into(), rule.to_string().into())));
    Ok(Report {
        lines,
        json: json!({ "rules": rules, "closures": closures, "needs_redis": needs_redis }),
    })
}
