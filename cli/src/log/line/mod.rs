//! One line of an access log. It needs nothing else of the command, so that it can be fuzzed alone.

mod entry;
mod json;
mod object;
mod plain;
mod time;

pub use entry::{Entry, Logged, Unread};
use http::HeaderName;

use self::time::Times;

pub struct Parser<'a> {
    wanted: &'a [HeaderName],
    values: Vec<Logged>,
    times: Times,
}

impl<'a> Parser<'a> {
    pub fn new(wanted: &'a [HeaderName]) -> Self {
        Self { wanted, values: Vec::new(), times: Times::default() }
    }

    pub fn parse(&mut self, line: &[u8]) -> Result<Entry<'_>, Unread> {
        self.values.clear();
        let read = if line.starts_with(b"{") { json::read } else { plain::read };
        read(line, self.wanted, &mut self.values, &mut self.times)
    }
}
