//! The lines of one log.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::{Path, PathBuf},
};

use flate2::bufread::MultiGzDecoder;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use memchr::memchr2;

use super::line::Unread;
use crate::report::Failure;

const LONGEST_LINE: usize = 64 << 10;
const BUFFER: usize = LONGEST_LINE;

/// It shows only on a terminal.
pub(super) fn progress_over(paths: &[PathBuf]) -> ProgressBar {
    let size = |path: &PathBuf| path.metadata().ok().filter(|it| it.is_file()).map(|it| it.len());
    let (bar, template) = match paths.iter().map(size).sum::<Option<u64>>() {
        Some(total) => (ProgressBar::new(total), "{bar:40} {bytes} of {total_bytes}, {eta} to go"),
        None => (ProgressBar::no_length(), "{bytes} read"),
    };
    let style = ProgressStyle::with_template(template).expect("a valid template");
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}

pub(super) struct Source {
    name: String,
    reader: Box<dyn BufRead>,
    lines: u64,
    first_skipped: Option<String>,
    pub(super) requests: u64,
    /// The latest time so far.
    pub(super) newest: u64,
}

fn unreadable(name: &str, error: &io::Error) -> Failure {
    format!("{name} cannot be read: {error}").into()
}

impl Source {
    pub(super) fn open(path: &Path, progress: &ProgressBar) -> Result<Self, Failure> {
        let is_input = path == Path::new("-");
        let name = if is_input { "standard input".into() } else { path.display().to_string() };
        let open = || -> io::Result<Box<dyn BufRead>> {
            let mut raw: Box<dyn Read> =
                if is_input { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
            let mut start = Vec::new();
            raw.by_ref().take(2).read_to_end(&mut start)?;
            let is_gzip = start == [0x1f, 0x8b];
            let whole = BufReader::with_capacity(
                BUFFER,
                progress.wrap_read(io::Cursor::new(start).chain(raw)),
            );
            Ok(match is_gzip {
                true => Box::new(BufReader::with_capacity(BUFFER, MultiGzDecoder::new(whole))),
                false => Box::new(whole),
            })
        };
        let reader = open().map_err(|error| unreadable(&name, &error))?;
        Ok(Self { name, reader, lines: 0, first_skipped: None, requests: 0, newest: 0 })
    }

    /// Reads the next that is not blank into `text`, and gives it without what stands around it.
    pub(super) fn next_line<'a>(
        &mut self,
        text: &'a mut Vec<u8>,
    ) -> Result<Option<Result<&'a [u8], Unread>>, Failure> {
        let failed = |error| unreadable(&self.name, &error);
        loop {
            text.clear();
            // Nearly every line lies whole in the buffer and has no CR, which one quick search tells.
            let buffered = self.reader.fill_buf().map_err(failed)?;
            let end = memchr2(b'\n', b'\r', buffered).filter(|end| buffered[*end] == b'\n');
            if let Some(end) = end {
                text.extend_from_slice(&buffered[..end]);
                self.reader.consume(end + 1);
            } else {
                let mut bounded = self.reader.by_ref().take(LONGEST_LINE as u64 + 1);
                if bounded.read_until(b'\n', text).map_err(failed)? == 0 {
                    return Ok(None);
                }
            }
            self.lines += 1;
            if text.len() > LONGEST_LINE && !text.ends_with(b"\n") {
                self.reader.skip_until(b'\n').map_err(failed)?;
                return Ok(Some(Err("is longer than 64 KiB")));
            } else if end.is_none() && trimmed(text).contains(&b'\r') {
                // Servers escape it, so these are several lines, which would pass for the first.
                return Ok(Some(Err("has a CR where an LF should end it")));
            } else if !trimmed(text).is_empty() {
                return Ok(Some(Ok(trimmed(text))));
            }
        }
    }

    /// Gives this log's first such line, in words.
    pub(super) fn note_skipped(&mut self, why: Unread, text: &[u8]) -> &str {
        self.first_skipped.get_or_insert_with(|| {
            let start = String::from_iter(String::from_utf8_lossy(trimmed(text)).chars().take(120));
            format!("line {} of {}, which {why}: {start:?}", self.lines, self.name)
        })
    }

    /// An empty log, as after a rotation, is no mistake.
    pub(super) fn first_line_if_none_was_read(self) -> Option<String> {
        self.first_skipped.filter(|_| self.requests == 0)
    }
}

/// A log that was truncated under its writer starts with zeros.
fn trimmed(text: &[u8]) -> &[u8] {
    let start = text.iter().position(|byte| *byte != 0).unwrap_or(text.len());
    text[start..].strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text[start..]).trim_ascii()
}
