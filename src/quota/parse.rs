//! A quota from its text form.

use std::str::FromStr;

use super::{
    Algorithm, Quota, Rate,
    count::{short_form, without_noun},
    nginx,
    setting::option,
    units::{self, DAY, WEEK},
    words::words,
};
use crate::error::{Error, ErrorKind};

const OPTIONS: &str = "burst=N, queue=N, pay-later, warm-up=TIME, fixed, calendar [offset=TIME] \
                       or sliding";

/// The Unix epoch was a Thursday.
const FIRST_MONDAY: u64 = 4 * DAY;

impl FromStr for Quota {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let quota = parse(&words(text)).map_err(|reason| two_quotas(text).unwrap_or(reason));
        quota.map_err(|reason| {
            Error::new(ErrorKind::InvalidQuota, format!("invalid quota {text:?}: {reason}"))
        })
    }
}

/// The reason to give, if `text` is a list, as other libraries take one.
fn two_quotas(text: &str) -> Option<String> {
    // A comma after a digit and before another may be inside a number.
    let next_to = |at: usize| [text[..at].chars().next_back(), text[at + 1..].chars().next()];
    let is_in_number = |at| next_to(at).iter().all(|it| it.is_some_and(|it| it.is_ascii_digit()));
    let spaced = text.char_indices().map(|(at, character)| match character {
        ';' | '|' | '&' | '+' => ' ',
        ',' if !is_in_number(at) => ' ',
        other => other,
    });
    let words = words(&spaced.collect::<String>());
    let mut quotas = words.chunks(1).filter(|word| parse(word).is_ok()).flatten();
    let (first, second) = (quotas.next()?, quotas.next()?);
    Some(format!(
        "{first:?} and {second:?} are two quotas; give each a rule of its own, in \
         RateLimitLayer::all"
    ))
}

fn parse(words: &[String]) -> Result<Quota, String> {
    let (first, options) = match words {
        [] => return Err("it is empty; write a count and a period, such as 100/min".into()),
        [first, rest @ ..] if first.eq_ignore_ascii_case("nginx") => return nginx::parse(rest),
        [first, options @ ..] => (first, options),
    };
    let (count, period) = count_and_period(first)?;
    let (number, unit) = units::number_and_rest(period);
    if units::is_month(unit) {
        if !matches!(number, "" | "1") {
            return Err(format!(
                "the period {period:?} is not one month; use \"month\", or up to 100 days"
            ));
        }
        return month(units::whole("count", count)?, options);
    }
    let (count, periods) = units::amount("count", count)?;
    let rate = Rate::checked(count, units::span("period", period)?.saturating_mul(periods))?;
    let algorithm = match algorithm(rate, options)? {
        Algorithm::Calendar { offset }
            if units::unit(unit) == Some(WEEK)
                && rate.period.is_multiple_of(WEEK)
                && offset < rate.period =>
        {
            Algorithm::Calendar { offset: (FIRST_MONDAY + offset) % rate.period }
        }
        algorithm => algorithm,
    };
    Quota::new(rate, algorithm)
}

fn count_and_period(word: &str) -> Result<(&str, &str), String> {
    let Some((count, period)) = word.split_once('/').or_else(|| short_form(word)) else {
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
    Ok((without_noun(count)?, period))
}

fn month(count: u64, options: &[String]) -> Result<Quota, String> {
    let (mut day, mut offset, mut seen) = (1, 0, Vec::new());
    for word in options {
        let (name, value) = option(word, &mut seen)?;
        match (name.as_str(), value) {
            ("day", Some(value)) => {
                day = value.parse().map_err(|_| format!("cannot read {word:?}; use 1 to 31"))?;
            }
            ("offset", Some(value)) => offset = parse_offset(word, value)?,
            ("calendar", None) => {}
            _ => {
                return Err(format!(
                    "{word:?} does not go with a month, which is an algorithm of its own; use day=N \
                     and offset=TIME, or a period of 30day"
                ));
            }
        }
    }
    Quota::monthly(count, day, offset)
}

fn parse_offset(word: &str, value: &str) -> Result<u64, String> {
    if value.starts_with(['+', '-']) {
        return Err(format!(
            "{word:?} is not a time zone; give how long after the UTC boundary the window opens, \
             such as offset=16h for midnight in UTC+8 or offset=5h in UTC-5"
        ));
    }
    units::span("offset", value)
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
            ("offset", Some(value)) => {
                offset = Some((word, parse_offset(word, value)?));
                continue;
            }
            ("day", _) => return Err(format!("{word:?} goes only with a month, as in 1000/month")),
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
        (_, Some((word, _))) => Err(format!("{word:?} goes only with \"calendar\" or a month")),
        (Algorithm::Bucket { .. }, None) => {
            let unless_told = if queue.is_some() { 1 } else { rate.count };
            Ok(Algorithm::Bucket { burst: burst.unwrap_or(unless_told), queue })
        }
        (algorithm, None) => Ok(algorithm),
    }
}
