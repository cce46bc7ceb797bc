//! The times of logs.

use std::collections::HashMap;

use jiff::{Timestamp, civil::DateTime, fmt::strtime, tz::TimeZone};

const SECOND: u64 = 1_000_000_000;

/// The year 2200. A later time is a misreading, and would overflow a limiter's arithmetic.
const LATEST: u64 = 7_258_118_400 * SECOND;

const MOST_REMEMBERED: usize = 256;

#[derive(Clone, Copy)]
pub struct Time {
    /// Since the Unix epoch.
    pub nanos: u64,
    /// The log gives a fraction of the second.
    pub is_precise: bool,
}

impl Time {
    /// The start of a request that was logged when it ended, after so many `seconds`. With whole seconds that
    /// would be a guess.
    pub(super) fn less(self, seconds: Option<&[u8]>) -> Self {
        let took = seconds
            .filter(|_| self.is_precise)
            .and_then(|it| str::from_utf8(it).ok()?.parse::<f64>().ok());
        let took = took
            .filter(|it| (0.0..86_400.0).contains(it))
            .map_or(0, |it| (it * 1e9).round() as u64);
        Self { nanos: self.nanos.saturating_sub(took), ..self }
    }
}

/// It remembers whole seconds, since many lines have the same, and a calendar is slow.
#[derive(Default)]
pub(super) struct Times(HashMap<Vec<u8>, Time, foldhash::fast::RandomState>);

impl Times {
    /// `30/Dec/2026:10:00:00 +0100`, RFC 3339 or Unix time, each with a fraction or not. With no zone it is UTC.
    pub(super) fn read(&mut self, text: &[u8]) -> Option<Time> {
        if let Some(time) = self.0.get(text).copied().or_else(|| unix(text)) {
            return Some(time);
        }
        let time = calendar(str::from_utf8(text).ok()?)?;
        if self.0.len() == MOST_REMEMBERED {
            self.0.clear();
        }
        if !time.is_precise {
            self.0.insert(text.into(), time);
        }
        Some(time)
    }
}

/// Seconds with or without a fraction, or milliseconds.
pub(super) fn unix(text: &[u8]) -> Option<Time> {
    let number = |digits: &[u8]| {
        digits
            .iter()
            .try_fold(0_u64, |sum, it| it.is_ascii_digit().then(|| sum * 10 + u64::from(it - b'0')))
    };
    let (whole, fraction) = text.split_at(text.iter().take_while(|it| it.is_ascii_digit()).count());
    let unit = match whole.len() {
        _ if fraction.first().is_some_and(|it| *it != b'.') => return None,
        9 | 10 => SECOND,
        13 => SECOND / 1_000,
        _ => return None,
    };
    let fraction = fraction.get(1..fraction.len().min(10)).unwrap_or_default();
    let part = number(fraction)? * unit / 10_u64.pow(fraction.len() as u32);
    let time = Time {
        nanos: number(whole)? * unit + part,
        is_precise: !fraction.is_empty() || unit < SECOND,
    };
    (time.nanos < LATEST).then_some(time)
}

fn calendar(text: &str) -> Option<Time> {
    let in_utc = |time: DateTime| TimeZone::UTC.to_timestamp(time).ok();
    let time = match text.as_bytes().get(2) {
        Some(b'/') => strtime::parse("%d/%b/%Y:%H:%M:%S%.f %z", text).ok()?.to_timestamp().ok()?,
        _ => text
            .parse::<Timestamp>()
            .ok()
            .or_else(|| in_utc(text.parse().ok().filter(|_| text.contains(':'))?))?,
    };
    let nanos = u64::try_from(time.as_nanosecond()).ok().filter(|nanos| *nanos < LATEST)?;
    Some(Time { nanos, is_precise: text.contains(['.', ',']) })
}
