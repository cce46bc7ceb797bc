//! The settings of nginx's `limit_req`, with the meaning that they have there.

use super::{Algorithm, Quota, Rate, setting::option, units};

const ACCEPTED: &str = "a rate such as 10r/s or 10r/m, then burst=N, and nodelay or delay=N";

pub(super) fn parse(words: &[String]) -> Result<Quota, String> {
    let (mut rate, mut burst, mut delay) = (None, 0, None);
    let mut seen = Vec::new();
    for word in words.iter().map(|word| word.trim_end_matches(';')).filter(|w| !w.is_empty()) {
        let (name, value) = option(word, &mut seen)?;
        match (name.as_str(), value) {
            ("rate", Some(value)) if rate.is_none() => rate = Some(parse_rate(value)?),
            (_, None) if rate.is_none() && word.contains('/') => rate = Some(parse_rate(word)?),
            ("burst", Some(value)) => burst = units::whole("burst", value)?,
            ("delay", Some(value)) if delay.is_none() => {
                delay = Some(units::whole("delay", value)?);
            }
            ("nodelay", None) if delay.is_none() => delay = Some(u64::MAX),
            _ => return Err(format!("unexpected {word:?}; after \"nginx\" use {ACCEPTED}")),
        }
    }
    let rate = rate.ok_or_else(|| format!("\"nginx\" has no rate; use {ACCEPTED}"))?;
    // nginx counts the requests beyond the first, and `delay` of those go without waiting.
    let undelayed = delay.unwrap_or(0).min(burst);
    let queue = Some(burst - undelayed);
    Quota::new(rate, Algorithm::Bucket { burst: undelayed.saturating_add(1), queue })
}

fn parse_rate(text: &str) -> Result<Rate, String> {
    let (count, period) = match text.to_ascii_lowercase().split_once("r/") {
        Some((count, "s")) => (units::whole("rate", count)?, units::SECOND),
        Some((count, "m")) => (units::whole("rate", count)?, units::MINUTE),
        _ => {
            return Err(format!("{text:?} is not a rate of nginx; use one such as 10r/s or 10r/m"));
        }
    };
    Rate::checked(count, period)
}
