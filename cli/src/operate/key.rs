//! A key on the command line.

use tower_weir::{Key, config::FileRule};

use crate::{
    arguments::{Order, Target},
    report::Failure,
};

/// `None` stands for the whole rule.
pub fn read(
    order: &Order,
    target: &Target,
    rule: &FileRule,
    values: &[&str],
) -> Result<Option<Key>, Failure> {
    // It would be stored and listed, with its password.
    let is_url = |value: &&str| value.split_once("://").is_some_and(|it| it.0.starts_with("redis"));
    if values.iter().any(|value| is_url(value) || *value == target.service.redis) {
        return Err("a URL of Redis stands where the key should; it goes after --redis".into());
    }
    let may_be_for_rule =
        matches!(order, Order::Status(_) | Order::Clear(_) | Order::Set { lasts: None, .. });
    let key = match values {
        [text] if target.encoded => Some(decoded(text, rule)?),
        _ if target.encoded => return Err("--encoded takes the whole key as one value".into()),
        // A rule by `all` has one key, and its standing tells more than the rule's.
        [] if matches!(order, Order::Status(_)) => rule.key_for(&[]).ok(),
        [] if may_be_for_rule => None,
        _ => Some(rule.key_for(values).map_err(|error| format!("{error}{}", hint(order, values)))?),
    };
    if key.is_none() && target.plan.is_some() {
        return Err("--plan says which plan a key is on; a plan's own quota is in the file".into());
    }
    Ok(key)
}

fn decoded(text: &str, rule: &FileRule) -> Result<Key, Failure> {
    let key = Key::decode(text)?;
    match key.as_str().and_then(|plain| rule.key_for(&[plain]).ok()) {
        Some(meant) if meant != key => Err(format!(
            "no request has the key {text:?}; leave --encoded out, or write {}",
            meant.encode()
        )
        .into()),
        _ => Ok(key),
    }
}

fn hint(order: &Order, values: &[&str]) -> &'static str {
    let starts_a_quota = |value: &&str| value.contains('/') || *value == "per";
    match order {
        Order::Set { .. } if values.is_empty() => "; --for needs a key, before the quota",
        Order::Set { .. } if values.iter().any(starts_a_quota) => {
            "; put a quota with spaces in quotes"
        }
        _ => "",
    }
}

/// As it can be given on the command line.
pub fn typed(key: &Key, rule: &FileRule) -> String {
    let plain = if *key == Key::SHARED { "all".into() } else { key.to_string() };
    let is_word = !plain.is_empty()
        && !plain.starts_with('-')
        && plain.chars().all(|it| it.is_ascii_alphanumeric() || "-_.@:/+=".contains(it));
    match is_word && rule.key_for(&[&plain]).is_ok_and(|it| it == *key) {
        true => plain,
        false => format!("--encoded '{}'", key.encode()),
    }
}
