//! From a file's bytes to a TOML table, as editors really save them.

use std::{borrow::Cow, fs::File, io::Read, path::Path};

use toml::de::DeTable;

pub(super) const LONGEST: usize = 4 << 20;

/// What is wrong, at which byte of the text.
pub(super) struct Fault {
    pub(super) at: usize,
    pub(super) reason: String,
}

impl Fault {
    pub(super) fn new(at: usize, reason: impl Into<String>) -> Self {
        Self { at, reason: reason.into() }
    }
}

/// Text from the file, safe for a log line.
pub(super) fn quoted(text: &str) -> String {
    let end = text.floor_char_boundary(80);
    format!("{:?}{}", &text[..end], if end < text.len() { "…" } else { "" })
}

pub(super) fn too_long() -> String {
    format!("it is over {} MiB, which is the most that is read", LONGEST >> 20)
}

/// An error is the reason.
pub(in crate::config) fn read_bytes(path: &Path) -> Result<Vec<u8>, String> {
    let failed = |error| format!("it cannot be read: {error}");
    // Before it is opened, which would wait for ever on a pipe.
    if !path.metadata().map_err(failed)?.is_file() {
        return Err("it is not a regular file".into());
    }
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|it| it.take(LONGEST as u64 + 1).read_to_end(&mut bytes))
        .map_err(failed)?;
    if bytes.len() > LONGEST { Err(too_long()) } else { Ok(bytes) }
}

/// What is not UTF-8 does no harm in a comment, and is noticed anywhere else.
pub(super) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit)))
            .into()
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes),
    }
}

pub(super) fn table(text: &str) -> Result<DeTable<'_>, Fault> {
    DeTable::parse(text).map(toml::Spanned::into_inner).map_err(|error| {
        let at = text.floor_char_boundary(error.span().map_or(0, |span| span.start));
        let start = text[..at].rfind('\n').map_or(0, |end| end + 1);
        let line = text[start..].lines().next().unwrap_or_default().trim();
        let message = error.message().replace(char::is_control, " ");
        Fault::new(at, format!("{} is not TOML: {message}; {}", quoted(line), fix(line, &message)))
    })
}

fn fix(line: &str, message: &str) -> &'static str {
    let is_unseen =
        |it: char| !it.is_ascii() && (it.is_whitespace() || "\u{200b}\u{feff}".contains(it));
    let name_end = line.find([':', '=']).and_then(|at| line.get(at..=at));
    if line.contains(['\0', char::REPLACEMENT_CHARACTER]) {
        "save the file as UTF-8"
    } else if line.contains('\r') {
        "end each line with LF or CRLF"
    } else if line.contains(['“', '”', '„', '‘', '’', '«', '»']) {
        "use straight quotes"
    } else if line.contains(is_unseen) {
        "it has a no-break space or an invisible character; type the line anew"
    } else if message.contains("duplicate") {
        "name each rule and each of its settings once"
    } else if line.starts_with([';', '/']) {
        "start a comment with #"
    } else if name_end == Some(":") {
        "write a setting with an equals sign, as in quota = \"100/min\""
    } else {
        "write a rule as [rule.NAME], and a setting as quota = \"100/min\" with its quotes"
    }
}

/// Finds the line that a byte is on.
pub(super) struct Lines(Vec<usize>);

impl Lines {
    pub(super) fn of(text: &str) -> Self {
        Self(text.match_indices('\n').map(|(end, _)| end).collect())
    }

    pub(super) fn number_at(&self, at: usize) -> usize {
        self.0.partition_point(|end| *end < at) + 1
    }
}
