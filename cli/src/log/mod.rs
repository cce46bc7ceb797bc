//! Reading access logs, and playing them in the order of time.

mod line;
mod source;
mod timeline;

use std::{collections::HashSet, path::PathBuf};

use http::HeaderName;
pub use line::{Entry, Logged};
use serde_json::{Value, json};

use self::{
    line::Parser,
    source::{Source, progress_over},
    timeline::Timeline,
};
use crate::report::{Failure, counted};

pub const SECOND: u64 = 1_000_000_000;

/// A server writes a line when its request ends, so lines are not quite in order.
const MOST_DISORDER: u64 = 300 * SECOND;

const FORMATS: &str = "the common and combined formats of nginx and Apache, and the JSON lines of nginx \
                       and Caddy, in UTF-8, plain or gzipped";

/// Takes in lines as they come, and plays what it made of them once they are in order. Clients are looked up
/// in batches, since the waits for memory then overlap.
pub trait Player {
    /// Five minutes of them are held, so it is small.
    type Event;

    fn read(&mut self, entry: Entry<'_>);

    /// Those of the lines since the last call, with their times in nanoseconds since the Unix epoch.
    fn take_events(&mut self, take: impl FnMut(u64, Self::Event));

    /// Times never go back. The events of one line come in a row.
    fn play(&mut self, events: &[(u64, Self::Event)]);
}

/// What the logs held.
#[derive(Default)]
pub struct Summary {
    pub requests: u64,
    pub skipped: u64,
    first_skipped: Option<String>,
    late: u64,
    pub has_whole_seconds: bool,
    /// The earliest time and the latest.
    span: Option<(u64, u64)>,
}

/// An entry has a value for each of the `wanted` headers.
pub fn play(
    paths: &[PathBuf],
    wanted: &[HeaderName],
    player: &mut impl Player,
) -> Result<Summary, Failure> {
    let mut seen = HashSet::new();
    let real = |path: &PathBuf| path.canonicalize().unwrap_or_else(|_| path.clone());
    if let Some(again) = paths.iter().find(|path| !seen.insert(real(path))) {
        return Err(format!("{} is named twice, and would count twice", again.display()).into());
    }
    let progress = progress_over(paths);
    let mut sources =
        paths.iter().map(|path| Source::open(path, &progress)).collect::<Result<Vec<_>, _>>()?;
    let (mut summary, mut timeline) = (Summary::default(), Timeline::new());
    let (mut parser, mut text) = (Parser::new(wanted), Vec::new());
    // The one that is furthest behind is read, for a while, so that little has to be held.
    while let Some(at) = (0..sources.len()).min_by_key(|at| sources[*at].newest) {
        let source = &mut sources[at];
        let settled = source.newest.saturating_sub(MOST_DISORDER);
        timeline.release_some(settled, |events| player.play(events));
        for _ in 0..256 {
            let Some(line) = source.next_line(&mut text)? else {
                if let Some(first) = sources.remove(at).first_line_if_none_was_read() {
                    return Err(format!(
                        "{first}; no line of it can be read, and weir reads {FORMATS}"
                    )
                    .into());
                }
                break;
            };
            match line.and_then(|line| parser.parse(line)) {
                Ok(entry) => {
                    let time = entry.time.nanos;
                    (source.newest, source.requests) =
                        (source.newest.max(time), source.requests + 1);
                    summary.note(&entry, timeline.is_late(time));
                    player.read(entry);
                }
                Err(why) => {
                    let first = source.note_skipped(why, &text);
                    summary.first_skipped.get_or_insert_with(|| first.into());
                    summary.skipped += 1;
                }
            }
        }
        player.take_events(|time, event| timeline.push(time, event));
    }
    timeline.release(u64::MAX, |events| player.play(events));
    if summary.requests == 0 {
        return Err(format!("the logs are empty; weir reads {FORMATS}").into());
    }
    Ok(summary)
}

pub fn moment(nanos: u64) -> String {
    let time = jiff::Timestamp::from_second((nanos / SECOND) as i64).unwrap_or_default();
    time.strftime("%Y-%m-%d %H:%M:%S").to_string()
}

impl Summary {
    fn note(&mut self, entry: &Entry<'_>, is_late: bool) {
        let (time, (first, last)) = (entry.time.nanos, self.span.unwrap_or((u64::MAX, 0)));
        self.span = Some((first.min(time), last.max(time)));
        self.requests += 1;
        self.late += u64::from(is_late);
        self.has_whole_seconds |= !entry.time.is_precise;
    }

    /// From the earliest request to the latest.
    pub fn length(&self) -> u64 {
        self.span.map_or(0, |(first, last)| last - first)
    }

    pub fn lines(&self) -> Vec<String> {
        let (first, last) = self.span.unwrap_or_default();
        let mut lines = vec![format!(
            "{} from {} to {} UTC",
            counted(self.requests, "request"),
            moment(first),
            moment(last)
        )];
        if let Some(first) = &self.first_skipped {
            lines.push(format!("Skipped {}. The first is {first}", counted(self.skipped, "line")));
        }
        if self.late > 0 {
            let late = counted(self.late, "line");
            lines.push(format!("Over five minutes out of order, and so counted too late: {late}. Give each log as a file of its own."));
        }
        lines
    }

    /// `more` is an object.
    pub fn json(&self, mut more: Value) -> Value {
        let (first, last) = self.span.map(|(first, last)| (first / SECOND, last / SECOND)).unzip();
        let own = [
            ("requests", json!(self.requests)),
            ("skipped", json!(self.skipped)),
            ("first_skipped", json!(self.first_skipped)),
            ("late", json!(self.late)),
            ("from", json!(first)),
            ("to", json!(last)),
        ];
        own.into_iter().for_each(|(name, value)| more[name] = value);
        more
    }
}
