//! Numbers and lengths of time, as people write them.

use std::fmt;

use super::pace::gcd;

pub(crate) const MILLISECOND: u64 = 1_000_000;
pub(crate) const SECOND: u64 = 1_000_000_000;
pub(super) const MINUTE: u64 = 60 * SECOND;
pub(super) const HOUR: u64 = 60 * MINUTE;
pub(super) const DAY: u64 = 24 * HOUR;
pub(super) const WEEK: u64 = 7 * DAY;

/// Read, but printed as days.
const WEEKS: [&str; 5] = ["week", "w", "wk", "wks", "weeks"];
const MONTHS: [&str; 3] = ["month", "mo", "months"];

/// Longest first. The first spelling is the one that is printed.
const UNITS: [(u64, &[&str]); 7] = [
    (DAY, &["day", "d", "days"]),
    (HOUR, &["h", "hr", "hrs", "hour", "hours"]),
    (MINUTE, &["min", "m", "mins", "minute", "minutes"]),
    (SECOND, &["s", "sec", "secs", "second", "seconds"]),
    (1_000_000, &["ms", "millisecond", "milliseconds"]),
    // The micro sign, and the Greek letter that looks the same.
    (1_000, &["us", "\u{b5}s", "\u{3bc}s", "microsecond", "microseconds"]),
    (1, &["ns", "nanosecond", "nanoseconds"]),
];

/// Nanoseconds, printed in the longest unit that divides them.
pub(crate) struct Span(pub(crate) u64);

impl Span {
    pub(super) fn in_unit(&self) -> (u64, &'static str) {
        let unit = UNITS.iter().find(|(length, _)| self.0 > 0 && self.0.is_multiple_of(*length));
        unit.map_or((0, "s"), |(length, names)| (self.0 / length, names[0]))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (number, unit) = self.in_unit();
        write!(f, "{number}{unit}")
    }
}

pub(super) fn is_one_of(names: &[&str], name: &str) -> bool {
    names.iter().any(|known| known.eq_ignore_ascii_case(name))
}

pub(super) fn unit(name: &str) -> Option<u64> {
    let printed = UNITS.iter().find(|(_, names)| is_one_of(names, name));
    printed.map(|(length, _)| *length).or(is_one_of(&WEEKS, name).then_some(WEEK))
}

pub(super) fn is_month(name: &str) -> bool {
    is_one_of(&MONTHS, name)
}

pub(super) fn is_numeric(character: char) -> bool {
    character.is_ascii_digit() || matches!(character, '.' | ',' | '_')
}

/// Whether `word` looks like an [`amount`].
pub(super) fn is_number(word: &str) -> bool {
    word.strip_suffix(['k', 'K', 'M']).unwrap_or(word).chars().all(is_numeric)
}

/// `90s` as `90` and `s`.
pub(super) fn number_and_rest(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c| !is_numeric(c)).unwrap_or(text.len()))
}

/// `250ms`, `1.5h`, `1h30m` or `min`, in nanoseconds.
pub(crate) fn span(what: &str, text: &str) -> Result<u64, String> {
    let (mut rest, mut total, mut longer_unit) = (text, 0_u64, u64::MAX);
    loop {
        let (number, after) = number_and_rest(rest);
        let (name, after) = after.split_at(after.find(is_numeric).unwrap_or(after.len()));
        // In `h30m`, the hour is more likely a slip than meant.
        let is_clear = !number.is_empty() || after.is_empty();
        let Some(length) = unit(name).filter(|length| is_clear && *length < longer_unit) else {
            let longest = if what == "period" { "day, week or month" } else { "day or week" };
            return Err(format!(
                "unknown {what} {text:?}; use ms, s, min, h, {longest}, as in 30s or 1h30m"
            ));
        };
        let (above, below) = if number.is_empty() { (1, 1) } else { fraction(what, number)? };
        let scaled = u128::from(above) * u128::from(length);
        let sum = u64::try_from(scaled / u128::from(below) + u128::from(total));
        total = match sum {
            Ok(sum) if scaled.is_multiple_of(below.into()) && sum <= super::MAX_NANOS => sum,
            _ => {
                return Err(format!(
                    "the {what} {text:?} is out of range; use up to 100 days, in whole nanoseconds"
                ));
            }
        };
        if after.is_empty() {
            return Ok(total);
        }
        (rest, longer_unit) = (after, length);
    }
}

/// A [`fraction`], which may be of thousands or millions: `10k`, `1.5M`.
pub(super) fn amount(what: &str, text: &str) -> Result<(u64, u64), String> {
    let (number, times) = match number_and_rest(text) {
        (number, "k" | "K") if !number.is_empty() => (number, 1_000),
        (number, "M") if !number.is_empty() => (number, 1_000_000),
        _ => (text, 1),
    };
    let (above, below) = fraction(what, number)?;
    let common = gcd(times, below);
    Ok((above.checked_mul(times / common).ok_or_else(|| too_long(what, text))?, below / common))
}

fn too_long(what: &str, text: &str) -> String {
    format!("the {what} {text:?} has too many digits; use 0 to {}", super::Quota::MAX_COUNT)
}

pub(super) fn whole(what: &str, text: &str) -> Result<u64, String> {
    match amount(what, text)? {
        (number, 1) => Ok(number),
        _ => Err(format!("the {what} {text:?} has a fraction; use a whole number")),
    }
}

/// `1,000`, `1_000` or `0.5`, as a fraction in lowest terms.
fn fraction(what: &str, text: &str) -> Result<(u64, u64), String> {
    let (integer, decimals) = text.split_once('.').unwrap_or((text, "0"));
    let digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    // A comma anywhere but before three digits may be a decimal comma.
    let leads_thousands = |part: &str| digits(part) && part.len() <= 3 && !part.starts_with('0');
    let grouped = match integer.split_once(',') {
        Some((first, rest)) => {
            leads_thousands(first) && rest.split(',').all(|part| part.len() == 3 && digits(part))
        }
        None => integer.split('_').all(digits) || (integer.is_empty() && text.contains('.')),
    };
    if !grouped && integer.contains(',') && text.chars().all(is_numeric) {
        return Err(format!(
            "the comma in the {what} {text:?} may mean thousands or a fraction; write a fraction \
             as 0.5, and thousands as 1,000"
        ));
    }
    if !grouped || !digits(decimals) {
        return Err(format!(
            "cannot read the {what} {text:?}; use a number from 0 up, such as 5, 0.5, 1,000, 10k \
             or 2M"
        ));
    }
    if decimals.len() == 3 && leads_thousands(integer) {
        return Err(format!(
            "the {what} {text:?} may mean thousands or a fraction; write {integer}{decimals} or \
             {text}0"
        ));
    }
    let decimals = decimals.trim_end_matches('0');
    let above = integer
        .bytes()
        .chain(decimals.bytes())
        .filter(u8::is_ascii_digit)
        .try_fold(0_u64, |number, digit| {
            number.checked_mul(10)?.checked_add(u64::from(digit - b'0'))
        });
    let below = u32::try_from(decimals.len()).ok().and_then(|places| 10_u64.checked_pow(places));
    let (above, below) = above.zip(below).ok_or_else(|| too_long(what, text))?;
    let common = gcd(above, below);
    Ok((above / common, below / common))
}
