//! What reaches the terminal.

use std::{
    error::Error,
    ffi::OsString,
    io::{self, ErrorKind, Write},
    time::Duration,
};

use serde_json::Value;

pub type Failure = Box<dyn Error>;

/// A verb's result, for a person and for a program.
pub struct Report {
    pub lines: Vec<String>,
    pub json: Value,
}

impl Report {
    pub fn print(&self, as_json: bool) -> Result<(), Failure> {
        let text = match as_json {
            true => ascii_json(&self.json),
            false => Vec::from_iter(self.lines.iter().map(|line| harmless(line))).join("\n"),
        };
        match writeln!(io::stdout(), "{text}") {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(()),
        }
    }
}

/// With nothing in it that a terminal would obey.
fn harmless(line: &str) -> String {
    let shown = |character: char| match character {
        '\\' | '"' | '\'' => character.to_string(),
        other => other.escape_debug().to_string(),
    };
    line.chars().map(shown).collect()
}

fn ascii_json(json: &Value) -> String {
    let unit = |unit: u16| match u8::try_from(unit) {
        Ok(ascii @ ..0x7f) => char::from(ascii).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    format!("{json:#}").encode_utf16().map(unit).collect()
}

/// Prints one line. A URL among what was `typed` is left out of it, since a mistake may have put it anywhere.
pub fn complain(message: &str, typed: &[OsString]) {
    let mut message = message.to_owned();
    for argument in typed.iter().map(|it| it.to_string_lossy()) {
        let value = argument
            .strip_prefix('-')
            .and_then(|it| it.split_once('='))
            .map_or(&*argument, |it| it.1);
        let has_login = value.split_once('@').is_some_and(|(login, _)| login.contains(':'));
        if has_login || value.to_ascii_lowercase().contains("password=") {
            message =
                message.replace(value, "<URL>").replace(&value.escape_debug().to_string(), "<URL>");
        }
    }
    let _ = writeln!(io::stderr(), "weir: {}", harmless(&message));
}

/// With commas between thousands.
pub fn count(number: impl ToString) -> String {
    let digits = number.to_string();
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    Vec::from_iter(groups).join(",")
}

/// `1 rule` or `2 rules`.
pub fn counted(number: impl ToString, noun: &str) -> String {
    let number = count(number);
    format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
}

pub fn whole_seconds(time: Duration) -> u64 {
    time.as_secs() + u64::from(time.subsec_nanos() > 0)
}

/// Rounded up to a second.
pub fn span(time: Duration) -> String {
    humantime::format_duration(Duration::from_secs(whole_seconds(time))).to_string()
}
