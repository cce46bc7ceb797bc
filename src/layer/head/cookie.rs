//! One cookie's value. The `cookie` crate would bring a date library along for this.

use std::borrow::Cow;

use http::{HeaderMap, header::COOKIE};
use percent_encoding::percent_decode;

/// Spellings that a handler may take for one value give one key, or each would have a budget.
pub(super) fn last<'a>(headers: &'a HeaderMap, name: &str) -> Option<Cow<'a, [u8]>> {
    // HTTP/2 may send each cookie as a header of its own.
    let lines = headers.get_all(COOKIE).into_iter().rev();
    lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b';')).find_map(|pair| {
        let equals = pair.iter().position(|&byte| byte == b'=')?;
        let value = pair[equals + 1..].trim_ascii();
        let unquoted = value.strip_prefix(b"\"").and_then(|value| value.strip_suffix(b"\""));
        let is_named = percent_decode(pair[..equals].trim_ascii()).eq(name.bytes());
        is_named.then(|| percent_decode(unquoted.unwrap_or(value)).into())
    })
}
