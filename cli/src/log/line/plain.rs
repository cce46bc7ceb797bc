//! The common and combined formats, with whatever fields follow them.

use std::{borrow::Cow, iter, net::IpAddr};

use http::{
    HeaderName,
    header::{REFERER, USER_AGENT},
};
use memchr::{memchr, memchr_iter, memchr2, memrchr};

use super::{
    entry::{Entry, Logged, NO_TIME, UNKNOWN_FORMAT, Unread, address, first_word, request_line},
    time::{Times, unix},
};

struct Field<'a> {
    text: &'a [u8],
    is_quoted: bool,
}

pub(super) fn read<'a>(
    line: &[u8],
    wanted: &[HeaderName],
    values: &'a mut Vec<Logged>,
    times: &mut Times,
) -> Result<Entry<'a>, Unread> {
    // A user's name may have brackets and spaces, but its quotes are escaped.
    let end = memchr_iter(b']', line)
        .find(|at| line[*at..].starts_with(b"] \""))
        .ok_or(UNKNOWN_FORMAT)?;
    let start = memrchr(b'[', &line[..end]).ok_or(UNKNOWN_FORMAT)?;
    let mut time = times.read(&line[start + 1..end]).ok_or(NO_TIME)?;
    let mut fields = fields(&line[end + 2..]);
    let (Some(request), Some(Field { text: [_, _, _], .. }), Some(_size)) =
        (fields.next(), fields.next(), fields.next())
    else {
        return Err(UNKNOWN_FORMAT);
    };
    let (method, uri) = request_line(&unescaped(request.text))?;

    // The referer, the user agent, and in nginx's usual set-up, the forwarded addresses.
    let (mut quoted, mut took) = ([None; 3], None);
    for (at, Field { text, is_quoted }) in fields.enumerate() {
        let bare = text.strip_prefix(b"msec=").unwrap_or(text);
        let is_this_second = |nanos: u64| nanos.abs_diff(time.nanos) < 2_000_000_000;
        // A client chooses the first two.
        if let Some(exact) = unix(bare)
            .filter(|it| (at > 1 || !is_quoted) && it.is_precise && is_this_second(it.nanos))
        {
            time = exact;
        } else if is_quoted && at < quoted.len() {
            quoted[at] = Some(text);
        } else if !is_quoted {
            took = took.or(text.strip_prefix(b"rt=")).or(text.strip_prefix(b"request_time="));
        }
    }
    let is_forwarded = |text: &&[u8]| {
        *text == b"-" || text.split(|it| b", ".contains(it)).any(|it| address(it).is_some())
    };
    values.extend(wanted.iter().map(|name| {
        let logged = match name {
            _ if name == REFERER => quoted[0],
            _ if name == USER_AGENT => quoted[1],
            _ if name == "x-forwarded-for" => quoted[2].filter(is_forwarded),
            _ => None,
        };
        Logged::of(logged.map(unescaped).as_deref())
    }));
    Ok(Entry {
        time: time.less(took),
        client: client(&line[..start]),
        method,
        uri,
        headers: values,
    })
}

/// A virtual host or a prefix of syslog may come before it. What follows the first dash is the user's to choose.
fn client(before_time: &[u8]) -> Option<IpAddr> {
    // With a port, it is the virtual host.
    str::from_utf8(first_word(before_time)?.0).ok()?.trim_end_matches(',').parse().ok().or_else(
        || {
            let words = Vec::from_iter(before_time.trim_ascii().split(|byte| *byte == b' '));
            words.iter().take_while(|word| **word != b"-").filter_map(|word| address(word)).last()
        },
    )
}

/// It ends at a quote that is not closed.
fn fields(mut rest: &[u8]) -> impl Iterator<Item = Field<'_>> {
    iter::from_fn(move || {
        rest = rest.trim_ascii_start();
        let Some(inside) = rest.strip_prefix(b"\"") else {
            let text = rest.split_off(..rest.iter().take_while(|it| **it != b' ').count())?;
            return (!text.is_empty()).then_some(Field { text, is_quoted: false });
        };
        let mut end = memchr2(b'"', b'\\', inside)?;
        while inside[end] == b'\\' {
            end += 2 + memchr2(b'"', b'\\', inside.get(end + 2..)?)?;
        }
        rest = &inside[end + 1..];
        Some(Field { text: &inside[..end], is_quoted: true })
    })
}

/// nginx writes `\x22`, and Apache `\"`.
fn unescaped(mut text: &[u8]) -> Cow<'_, [u8]> {
    let mut bytes = Vec::new();
    while let Some(at) = memchr(b'\\', text).filter(|at| at + 1 < text.len()) {
        let hex = text
            .get(at + 2..at + 4)
            .and_then(|it| u8::from_str_radix(str::from_utf8(it).ok()?, 16).ok());
        let (byte, length) = match (text[at + 1], hex) {
            (b'x', Some(byte)) => (byte, 4),
            (b'n', _) => (b'\n', 2),
            (b't', _) => (b'\t', 2),
            (other, _) => (other, 2),
        };
        bytes.extend_from_slice(&text[..at]);
        bytes.push(byte);
        text = &text[at + length..];
    }
    if bytes.is_empty() { text.into() } else { [&bytes, text].concat().into() }
}
