//! All that stands in front of the file.

use serde_json::{Map, json};
use tower_weir::config::Limits;

use super::{
    key::typed,
    service::{shared_rule, shared_rules},
    warnings::Warnings,
};
use crate::report::{Failure, Report};

pub async fn run(limits: &Limits, only: Option<&str>) -> Result<Report, Failure> {
    let warnings = Warnings::listen();
    let names = only.map_or_else(|| shared_rules(limits), |name| vec![name.into()]);
    if names.is_empty() {
        return Err(
            "no rule of the file is shared, so all count inside each node, out of weir's reach"
                .into(),
        );
    }
    let (mut lines, mut rules, mut overridden) = (Vec::new(), Map::new(), Map::new());
    let mut is_complete = true;
    for name in names {
        let (rule, limiter) = shared_rule(limits, &name, None)?;
        let (keys, mut listed) = (limiter.special_keys().await?, Vec::new());
        match limiter.standing(limits, None).await {
            Ok(whole) if whole.json["source"] == "file" => {}
            Ok(whole) => {
                lines.push(format!("{name}: {}", whole.words));
                overridden.insert(name.clone(), whole.json);
            }
            Err(_) => is_complete = false,
        }
        lines.extend(
            keys.is_empty()
                .then(|| format!("{name}: no key is blocked or has a setting of its own")),
        );
        for (key, mut standing) in keys {
            lines.push(format!("{name} {}: {}", typed(&key, &rule), standing.words));
            standing.json["key"] = key.encode().into();
            listed.push(standing.json);
        }
        rules.insert(name, listed.into());
    }
    is_complete &= !warnings.tell_of_shards();
    lines.extend(
        (!is_complete).then(|| "Some shards are down, so what they hold is missing.".into()),
    );
    Ok(Report {
        lines,
        json: json!({ "rules": rules, "overridden": overridden, "complete": is_complete }),
    })
}
