//! Numbers as people type them.

/// With or without a comma, a space or an underscore between its thousands.
pub fn whole_number(text: &str, most: u64) -> Result<u64, String> {
    let groups = Vec::from_iter(text.trim().split([',', '_', ' ', '\u{a0}', '\u{202f}']));
    // `1,5` is one and a half in many countries.
    let is_grouped_well = match &groups[..] {
        [first, rest @ ..] if !rest.is_empty() => {
            (1..=3).contains(&first.len())
                && !first.starts_with('0')
                && rest.iter().all(|it| it.len() == 3)
        }
        _ => true,
    };
    let number = groups.concat().parse().ok().filter(|number| is_grouped_well && *number <= most);
    number.ok_or_else(|| format!("invalid number {text:?}; use a whole one from 0 to {most}"))
}
