//! A quota from its text form.

use std::str::FromStr;

use super::{Algorithm, Quota, Rate, nginx, setting::option, units};
use crate::error::{Error, ErrorKind};

const OPTIONS: &str = "burst=N, queue=N, pay-later, warm-up=TIME, fixed, calendar [offset=TIME] \
                       or sliding";

/// Words that may follow the count, as in `100 requests per minute`.
const REQUESTS: [&str; 4] = ["req", "reqs", "request", "requests"];

impl FromStr for Quota {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        parse(&words(text)).map_err(|reason| {
            Error::new(ErrorKind::InvalidQuota, format!("invalid quota {text:?}: {reason}"))
        })
    }
}

/// Splits at white space, except around `/` and `=` and between a number and its unit.
fn words(text: &str) -> Vec<String> {
    let is_number = |word: &str| word.chars().all(units::is_numeric);
    let mut words = Vec::<String>::new();
    for piece in unwrapped(text).split_whitespace() {
        let piece = if piece.eq_ignore_ascii_case("per") { "/" } else { piece };
        match words.last_mut() {
            Some(word)
                if word.ends_with(['/', '='])
                    || piece.starts_with(['/', '='])
                    || (word.ends_with(units::is_numeric) && units::unit(piece).is_some())
                    // `100 requests/s`, or nginx's `10 r/s`.
                    || (piece.starts_with(['r', 'R']) && is_number(word)) =>
            {
                word.push_str(piece);
            }
            // `1 000/h` stays one word, so that the error quotes the whole number.
            Some(word) if piece.starts_with(units::is_numeric) && is_number(word) => {
                word.extend([" ", piece]);
            }
            _ => words.push(piece.to_owned()),
        }
    }
    words
}

/// Without the byte-order mark that editors on Windows put at the start of a file, and the quotes
/// that `cmd` and Docker's `--env-file` leave in a variable.
fn unwrapped(text: &str) -> &str {
    let text = text.trim_start_matches('\u{feff}').trim();
    let inside = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    inside('"').or_else(|| inside('\'')).unwrap_or(text)
}

fn parse(words: &[String]) -> Result<Quota, String> {
    match words {
        [] => Err("it is empty; write a count and a period, such as 100/min".into()),
        [first, rest @ ..] if first.eq_ignore_ascii_case("nginx") => nginx::parse(rest),
        [first, options @ ..] => {
            let rate = rate(first)?;
            Quota::new(rate, algorithm(rate, options)?)
        }
    }
}

fn rate(word: &str) -> Result<Rate, String> {
    let Some((count, period)) = word.split_once('/') else {
        return Err(format!(
            "{word:?} has no period; write a count and a period, such as 100/min or 1,000/h"
        ));
    };
    if count.strip_suffix(['r', 'R']).is_some_and(|count| count.ends_with(units::is_numeric)) {
        return Err(format!(
            "{word:?} is nginx's spelling, where burst means something else; start with the word \
             \"nginx\" to mean what nginx does, or leave out the \"r\""
        ));
    }
    let (number, noun) = count.split_at(count.find(char::is_alphabetic).unwrap_or(count.len()));
    let counts_requests = REQUESTS.iter().any(|known| known.eq_ignore_ascii_case(noun));
    let (count, periods) = units::fraction("count", if counts_requests { number } else { count })?;
    Rate::checked(count, units::span("period", period)?.saturating_mul(periods))
}

fn algorithm(rate: Rate, options: &[String]) -> Result<Algorithm, String> {
    let (mut burst, mut queue, mut offset) = (None, None, None);
    let mut chosen: Option<(&str, Algorithm)> = None;
    let mut seen = Vec::new();
    let bucket = Algorithm::Bucket { burst: rate.count, queue: None };
    let calendar = Algorithm::Calendar { offset: 0 };
    for word in options {
        let (name, value) = option(word, &mut seen)?;
        let named = match (name.as_str(), value) {
            ("burst", Some(value)) => {
                burst = Some(units::whole("burst", value)?);
                bucket
            }
            ("queue", Some(value)) => {
                queue = Some(units::whole("queue", value)?);
                bucket
            }
            ("offset", Some(value)) if value.starts_with(['+', '-']) => {
                return Err(format!(
                    "{word:?} is not a time zone; give how long after the UTC boundary the window \
                     opens, such as offset=16h for midnight in UTC+8 or offset=5h in UTC-5"
                ));
            }
            ("offset", Some(value)) => {
                offset = Some((word, units::span("offset", value)?));
                continue;
            }
            ("warmup", Some(value)) => Algorithm::WarmUp { period: units::span("warm-up", value)? },
            ("paylater", None) => Algorithm::PayLater,
            ("fixed", None) => Algorithm::Fixed,
            ("calendar", None) => calendar,
            ("sliding", None) => Algorithm::Sliding,
            _ => return Err(format!("unknown setting {word:?}; use {OPTIONS}")),
        };
        if let Some((earlier, _)) = chosen.filter(|(_, algorithm)| *algorithm != named) {
            return Err(format!(
                "{word:?} does not go with {earlier:?}; use one of {OPTIONS}, or burst with queue"
            ));
        }
        chosen = Some((word, named));
    }
    match (chosen.map_or(bucket, |(_, algorithm)| algorithm), offset) {
        (Algorithm::Calendar { .. }, Some((_, offset))) => Ok(Algorithm::Calendar { offset }),
        (_, Some((word, _))) => Err(format!("{word:?} goes only with \"calendar\"")),
        (Algorithm::Bucket { .. }, None) => {
            let unless_told = if queue.is_some() { 1 } else { rate.count };
            Ok(Algorithm::Bucket { burst: burst.unwrap_or(unless_told), queue })
        }
        (algorithm, None) => Ok(algorithm),
    }
}
