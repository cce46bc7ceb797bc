//! The settings that follow a rate, in our text form and in nginx's.

/// Splits `name=value`, and refuses a name that was seen before.
pub(super) fn option<'a>(
    word: &'a str,
    seen: &mut Vec<String>,
) -> Result<(String, Option<&'a str>), String> {
    let (name, value) = word.split_once('=').map_or((word, None), |(n, v)| (n, Some(v)));
    let name = name.to_ascii_lowercase().replace(['-', '_'], "");
    if seen.contains(&name) {
        return Err(format!("{word:?} repeats a setting; give each one once"));
    }
    seen.push(name.clone());
    Ok((name, value))
}
