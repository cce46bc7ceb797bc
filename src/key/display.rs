//! A key in a log line.

use std::fmt;

use super::{Key, View};

/// Text is quoted and escaped, so a key cannot forge a log line.
impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.view() {
            View::Text(bytes) => match str::from_utf8(bytes) {
                Ok(text) => write!(f, "{text:?}"),
                Err(_) => write!(f, "b\"{}\"", bytes.escape_ascii()),
            },
            View::V4(address) => write!(f, "{address}"),
            View::V6(network, prefix) => write!(f, "{network}/{prefix}"),
            View::Pair(first, second) => fmt::Debug::fmt(&(first, second), f),
            View::Shared => f.write_str("SHARED"),
            View::Digest(_) => f.write_str(&self.encode()),
        }
    }
}

/// Text is escaped as in `Debug`, and has no quotes around it unless it is part of a pair.
///
/// ```
/// use tower_weir::Key;
///
/// assert_eq!(Key::from("alice\n").to_string(), r"alice\n");
/// assert_eq!(Key::from(("alice", 42)).to_string(), r#"("alice", "42")"#);
/// ```
impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let debug = format!("{self:?}");
        let quoted = debug.strip_prefix('"').or_else(|| debug.strip_prefix("b\""));
        f.pad(quoted.and_then(|text| text.strip_suffix('"')).unwrap_or(&debug))
    }
}
