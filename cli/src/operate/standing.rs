//! Where a key or a rule stands, in words and as JSON.

use std::time::Duration;

use serde_json::{Value, json};
use tower_weir::{SlotStatus, Source, Status};

use crate::report::{count, span, whole_seconds};

pub struct Standing {
    pub words: String,
    pub json: Value,
}

fn origin(source: Source, temporary_for: Option<Duration>) -> (String, &'static str) {
    match (source, temporary_for) {
        (_, Some(left)) => (format!("its own for {} more", span(left)), "key"),
        (Source::Key, _) => ("its own".into(), "key"),
        (Source::Plan, _) => ("its plan's".into(), "plan"),
        (Source::Limiter, _) => {
            ("set for the whole rule, in front of the file's".into(), "limiter")
        }
        _ => ("the file's".into(), "file"),
    }
}

impl From<Status> for Standing {
    fn from(status: Status) -> Self {
        let (quota, (origin, source)) =
            (status.quota(), origin(status.source(), status.temporary_for()));
        let blocked = status.blocked_for().map(|left| format!("; blocked for {} more", span(left)));
        let (used, remaining) = (count(status.used()), count(status.remaining()));
        Self {
            words: format!(
                "{quota} ({origin}); {used} used, {remaining} left{}",
                blocked.unwrap_or_default()
            ),
            json: json!({
                "quota": quota.to_string(),
                "source": source,
                "used": status.used(),
                "remaining": status.remaining(),
                "blocked_for": status.blocked_for().map(whole_seconds),
                "temporary_for": status.temporary_for().map(whole_seconds),
            }),
        }
    }
}

impl From<SlotStatus> for Standing {
    fn from(status: SlotStatus) -> Self {
        let (limit, (origin, source)) =
            (status.limit(), origin(status.source(), status.temporary_for()));
        Self {
            words: format!(
                "a limit of {} ({origin}); {} in use",
                count(limit),
                count(status.in_use())
            ),
            json: json!({
                "limit": limit,
                "source": source,
                "in_use": status.in_use(),
                "temporary_for": status.temporary_for().map(whole_seconds),
            }),
        }
    }
}

impl Standing {
    /// Whether its quota or limit is the key's own.
    pub fn is_own(&self) -> bool {
        self.json["source"] == "key"
    }

    pub fn is_blocked(&self) -> bool {
        !self.json["blocked_for"].is_null()
    }

    /// The word of its quota that names the algorithm, which a bucket lacks.
    pub fn algorithm(&self) -> Option<&'static str> {
        let quota = self.json["quota"].as_str()?;
        ["month", "pay-later", "warm-up", "fixed", "calendar", "sliding"]
            .into_iter()
            .find(|word| quota.contains(word))
    }

    /// Of a whole rule, whose `setting` is its quota or its limit.
    pub fn of_rule(setting: &str, value: Value, is_overridden: bool) -> Self {
        let (origin, source) =
            origin(if is_overridden { Source::Limiter } else { Source::BuiltIn }, None);
        let shown = value.as_str().map_or_else(|| format!("a limit of {value}"), String::from);
        Self {
            words: format!("{shown} ({origin})"),
            json: json!({ setting: value, "source": source }),
        }
    }
}
